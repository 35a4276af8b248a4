"""Values that floats and solvers would blur."""

import itertools
import json

import numpy as np
import pytest
from scipy import stats

import fbmco as fb
from fbmco.cli.main import main
from fbmco.space import sample
from tests.problems import params_of


def shares(count, total, *predicates, tops=None, **options):
    tops = tops or [total] * count
    parameters = {f"s{index}": fb.Real(0, top, **options) for index, top in enumerate(tops)}
    return fb.Space(parameters, [fb.Linear(dict.fromkeys(parameters, 1), equals=total), *predicates])


def at_most(count):
    return lambda params: sum(value != 0 for value in params.values()) <= count


def used(params):
    return tuple(index for index, value in enumerate(params.values()) if value != 0)


@pytest.mark.parametrize("low", [2**60, -(2**70), 2**53 - 9, 10**30 + 1])
@pytest.mark.parametrize("step", [1, 3])
def test_every_huge_integer_is_tried_exactly(low, step):
    result = fb.minimize(lambda p: abs(p["n"] - low - 12), {"n": fb.Integer(low, low + 20, step=step)}, 30, noisy=False)
    assert sorted(params["n"] for params in params_of(result)) == list(range(low, low + 21, step))
    assert (result.params["n"], result.x[0], result.stop_reason) == (low + 12, low + 12, "exhausted")


def test_huge_steps_stay_on_their_grid(rng):
    space = fb.Space({"n": fb.Integer(2**60 + 1, 2**61 + 5, step=2**58)})
    assert {params["n"] for params in space.decode(sample(space, 99, rng))} == {k * 2**58 + 1 for k in range(4, 9)}


@pytest.mark.parametrize("dimension", [fb.Integer(0, 2**63 - 1), fb.Integer(1234567890123456780, 1234567890123456799)])
@pytest.mark.parametrize("table", ["t.csv", "t.xlsx", None])
def test_a_huge_integer_survives_files_and_tables(dimension, table, tmp_path, capsys):
    space = {"on": fb.Categorical([0, 1]), "n": fb.Integer(dimension.low, dimension.high, when={"on": 1})}
    number, path = 1234567890123456789, tmp_path / "s.db"
    loop, other = fb.BOLoop(space, storage=path), fb.BOLoop(space)
    loop.tell({"on": 1, "n": number}, 1), loop.tell({"on": 0}, 2)
    if table:
        loop.export_table(tmp_path / table)
    other.import_table(tmp_path / table if table else loop.to_dataframe())
    assert params_of(other) == params_of(fb.BOLoop.open(path)) == [{"on": 1, "n": number}, {"on": 0}]
    other_number = number + 2 if dimension.low else number // 2 + 1
    main(["ask", str(path), "--fix", f"n={other_number}", "--json"])
    assert json.loads(capsys.readouterr().out)[0]["params"]["n"] == other_number
    (tmp_path / "rounded.csv").write_text("on,n,value\n1,1.23457E+18,3\n")
    with pytest.raises(ValueError, match="lost its last digits"):
        loop.import_table(tmp_path / "rounded.csv")


def test_what_cannot_be_exact_is_refused():
    space = {"n": fb.Integer(2**60, 2**60 + 20)}
    with pytest.raises(ValueError, match="as an int"):
        fb.BOLoop(space).tell({"n": 2.0**60}, 1)
    with pytest.raises(ValueError, match="too large to sum"):
        fb.Space(space, [fb.Linear({"n": 1}, upper=2**60 + 3)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        shares(5, 1, at_most(2)),
        shares(5, 100, at_most(2), tops=[100, 70, 85, 60, 90]),
        shares(7, 1, at_most(2), step=0.05),
        fb.Space({f"s{index}": fb.Real(-1, 2) for index in range(5)}, [at_most(2)]),
    ],
)
def test_every_pair_of_ingredients_is_sampled(space, rng):
    x = sample(space, 1000, rng)
    assert space.feasible(x).all()
    assert set(map(used, space.decode(x))) >= set(itertools.combinations(range(len(space)), 2))


@pytest.mark.slow
@pytest.mark.parametrize("pair", [(1, 4)])
def test_the_best_pair_of_ingredients_is_found(pair):
    best = np.zeros(5)
    best[list(pair)] = 0.3, 0.7
    result = fb.minimize(lambda p: np.sum((list(p.values()) - best) ** 2), shares(5, 1, at_most(2)), 30, seed=0)
    assert (used(result.params), result.value < 0.01) == (pair, True)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["fit-based", "immediate"])
def test_the_sampling_strategies_stay_on_the_faces(strategy):
    result = fb.minimize(lambda p: p["s0"] - p["s2"], shares(3, 1, at_most(2)), 14, seed=0, strategy=strategy)
    assert all(len(used(params)) <= 2 for params in params_of(result))


@pytest.mark.parametrize("strategy", ["auto", "gp"])
def test_negligible_amounts_are_zero_and_the_total_holds(strategy):
    def loss(params):
        return (params["s0"] - 70) ** 2 + (params["s1"] - 45) ** 2 + 30 * params["s2"] + 50 * params["s3"]

    space = shares(4, 100, tops=[60, 100, 100, 100])
    amounts = np.array([list(p.values()) for p in params_of(fb.minimize(loss, space, 30, seed=0, strategy=strategy))])
    gaps = np.c_[amounts, 60 - amounts[:, 0]]
    assert np.all((gaps == 0) | (gaps > 5e-5))
    assert (gaps == 0).sum() > 10
    np.testing.assert_allclose(amounts.sum(axis=1), 100, rtol=1e-11)


def test_a_tiny_total_is_not_taken_for_dust(rng):
    x = sample(shares(3, 1e-5, tops=[1, 1, 1]), 200, rng)
    assert np.mean(x > 0) > 0.95


@pytest.mark.parametrize("limit", [{"upper": 1e-5}, {"equals": 3 - 1e-3}])
def test_a_tiny_corner_is_sampled_evenly(limit, rng):
    space = fb.Space(dict.fromkeys("abc", fb.Real(0, 1)), [fb.Linear(dict.fromkeys("abc", 1), **limit)])
    x = sample(space, 256, rng)
    (total,) = limit.values()
    shares = x / total if total < 1 else (1 - x) / (3 - total)
    # A coordinate of a uniform point in a simplex has a beta distribution.
    assert stats.kstest(shares, stats.beta(1, 2 if "equals" in limit else 3).cdf).statistic.max() < 0.15


def test_small_shares_of_a_tiny_total_are_not_snapped_to_zero():
    space = shares(3, 1e-5, tops=[1, 1, 1])
    traces = np.array([[5e-7, 9e-6, 5e-7]])
    np.testing.assert_allclose(space.snap(traces), traces)


def test_the_solver_prints_nothing(python):
    process = python("""
from fbmco.space import sample
import numpy as np
for count, step in [(6, 0.05)]:
    names = [f"s{index}" for index in range(count)]
    space = fb.Space(dict.fromkeys(names, fb.Real(0, 1, step=step)), [fb.Linear(dict.fromkeys(names, 1), equals=1)])
    sample(space, 64, np.random.default_rng(0))
""")
    assert (process.communicate()[0], process.returncode) == ("", 0)
