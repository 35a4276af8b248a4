import itertools

import numpy as np
import pytest
from scipy import stats

import fbmco as fb
from fbmco.errors import InfeasibleSpace
from fbmco.space import sample
from fbmco.strategies.presets import PRESETS
from tests.problems import SQUARE, bowl, params_of

NAMES = [f"p{i}" for i in range(10)]


def shares(count, **options):
    names = NAMES[:count]
    return fb.Space({n: fb.Real(0, 1, **options) for n in names}, [fb.Linear(dict.fromkeys(names, 1), equals=1)])


def ascending():
    order = [fb.Linear({a: 1, b: -1}, upper=0) for a, b in itertools.pairwise(NAMES)]
    return fb.Space({name: fb.Real(0, 1) for name in NAMES}, order)


def sums_to_one(values):
    return abs(sum(values) - 1) < 1e-9


CASES = {
    "shares": (shares(4), sums_to_one),
    "stepped shares": (shares(8, step=0.05), sums_to_one),
    "ascending": (ascending(), lambda v: np.all(np.diff(v) >= -1e-12)),
    "capped steps": (
        fb.Space(
            {n: fb.Real(0, 1, step=0.1) for n in NAMES[:6]},
            [fb.Linear(dict.fromkeys(NAMES[:6], 1), upper=0.7)],
        ),
        lambda v: sum(v) < 0.7 + 1e-9,
    ),
    "integers": (
        fb.Space({n: fb.Integer(0, 40) for n in "abc"}, [fb.Linear({"a": 3, "b": 5, "c": 7}, equals=151)]),
        lambda v: np.dot([3, 5, 7], v) == 151,
    ),
    "logs": (
        fb.Space({n: fb.Real(1e-4, 1, log=True) for n in "abc"}, [fb.Linear(dict.fromkeys("abc", 1), equals=1)]),
        sums_to_one,
    ),
    "conditional": (
        fb.Space(
            {
                "on": fb.Categorical([0, 1]),
                "a": fb.Real(0, 1, when={"on": 1}),
                **{n: fb.Real(0, 1) for n in "bc"},
            },
            [fb.Linear(dict.fromkeys("abc", 1), equals=1)],
        ),
        lambda v: sums_to_one(v[1:]),
    ),
    "predicate": (
        fb.Space(SQUARE, [lambda p: 0.9 < p["a"] ** 2 + p["b"] ** 2 < 1]),
        lambda v: 0.9 < np.dot(v, v) < 1,
    ),
}


# The default gets every case, and each other strategy every second one.
@pytest.mark.parametrize(
    ("case", "strategy"),
    [(c, s) for i, c in enumerate(CASES) for j, s in enumerate(PRESETS) if s == "auto" or (i + j) % 2],
)
def test_every_suggestion_is_feasible_and_new(case, strategy):
    space, holds = CASES[case]

    def objective(params):
        return sum((value - 0.15 * i) ** 2 for i, value in enumerate(params.values()))

    count = max(20, PRESETS[strategy].design_size(space, 20) + 6)
    tried = params_of(fb.minimize(objective, space, count, seed=0, strategy=strategy, noisy=False))
    assert all(holds(list(params.values())) for params in tried)
    assert len(set(map(repr, tried))) == count


def test_samples_of_a_simplex_are_uniform(rng):
    x = sample(shares(10), 250, rng)
    assert min(stats.kstest(column, stats.beta(1, 9).cdf).pvalue for column in x.T) > 1e-4


def test_ascending_samples_are_order_statistics(rng):
    x = sample(ascending(), 2000, rng)
    np.testing.assert_allclose(x.mean(axis=0), np.arange(1, 11) / 11, atol=0.03)
    np.testing.assert_allclose(x.std(axis=0), stats.beta(np.arange(1, 11), np.arange(10, 0, -1)).std(), rtol=0.2)


@pytest.mark.parametrize("constraint", [fb.Linear({"a": 1, "b": 1}, upper=0.5), lambda p: p["a"] + p["b"] <= 0.5])
def test_an_optimum_on_a_constraint_is_found(constraint):
    result = fb.minimize(bowl, fb.Space(SQUARE, [constraint]), 25, seed=0)
    assert result.value == pytest.approx(0.08, abs=2e-3)


@pytest.mark.parametrize(
    ("parameters", "constraints"),
    [
        (SQUARE, [fb.Linear({"a": 1, "b": 1}, lower=3)]),
        (SQUARE, [fb.Linear({"a": 1}, upper=0.2), fb.Linear({"a": 1}, lower=0.3)]),
        ({"a": fb.Integer(0, 9), "b": fb.Integer(0, 9)}, [fb.Linear({"a": 2, "b": 4}, equals=7)]),
        ({"a": fb.Integer(0, 9)}, [lambda p: p["a"] > 9]),
    ],
)
def test_an_empty_space_is_called_empty(parameters, constraints):
    with pytest.raises(InfeasibleSpace, match="is empty"):
        fb.BOLoop(fb.Space(parameters, constraints)).ask()


def test_a_tiny_feasible_set_is_called_hard_to_hit():
    with pytest.raises(InfeasibleSpace, match="hard to hit"):
        fb.BOLoop(fb.Space(SQUARE, [lambda p: p["a"] == p["b"]])).ask()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fb.Linear({"a": 1}), "either"),
        (lambda: fb.Linear({"a": 1}, upper=1, equals=1), "either"),
        (lambda: fb.Linear({"a": 1}, lower=2, upper=1), "Swap"),
        (lambda: fb.Linear({"a": 0}, upper=1), "not 0"),
        (lambda: fb.Space(SQUARE, [fb.Linear({"z": 1}, upper=1)]), '"z"'),
        (lambda: fb.Space({"c": fb.Categorical([1, 2])}, [fb.Linear({"c": 1}, upper=1)]), "categorical"),
        (lambda: fb.Space(SQUARE, ["a < b"]), "function"),
        (lambda: fb.BOLoop(fb.Space(SQUARE, [lambda p: p["z"]])).ask(), "KeyError"),
    ],
)
def test_bad_constraints_are_explained(make, words):
    with pytest.raises(fb.FbmcoError, match=words):
        make()


def test_fixed_values_hold_together_with_constraints():
    loop = fb.BOLoop(shares(4), seed=0)
    for _ in range(12):
        trial = loop.ask(fixed={"p0": 0.7})
        assert trial.params["p0"] == 0.7
        assert sums_to_one(trial.params.values())
        loop.tell(trial, trial.params["p1"])
    with pytest.raises(InfeasibleSpace, match=r"With p0=0\.7, p1=0\.7"):
        loop.ask(fixed={"p0": 0.7, "p1": 0.7})


def test_huge_integer_ranges_are_not_called_empty():
    space = fb.Space({n: fb.Integer(0, 2**31) for n in "ab"}, [fb.Linear({"a": 1, "b": 1}, equals=2**31)])
    assert sum(fb.BOLoop(space, seed=0).ask().params.values()) == 2**31


def test_constraints_hold_among_tiny_values_of_wide_ranges():
    space = fb.Space({n: fb.Real(1e-12, 1e6, log=True) for n in "ab"}, [fb.Linear({"a": 1, "b": -1}, upper=0)])
    result = fb.minimize(lambda p: (np.log10(p["a"]) + 8) ** 2 + (np.log10(p["b"]) + 11) ** 2, space, 20, seed=0)
    assert all(p["a"] <= p["b"] * (1 + 1e-12) for p in params_of(result))


def test_log_scaled_shares_are_treated_alike(rng):
    largest = sample(CASES["logs"][0], 900, rng).argmax(axis=1)
    assert stats.chisquare(np.bincount(largest)).pvalue > 1e-3
