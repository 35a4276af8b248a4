import math
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import fbmco as fb
from fbmco.space import LatinHypercube, RandomDesign, Sobol, sample
from tests.problems import MIXED


@pytest.mark.parametrize(
    ("dimension", "words"),
    [
        (fb.Real(2, 1), "Swap"),
        (fb.Real(math.nan, 1), "finite"),
        (fb.Real(0, math.inf), "finite"),
        (fb.Real("0", 1), "finite"),
        (fb.Real(-1e308, 1e308), "too wide"),
        (fb.Real(0, 1, log=True), "Try a low of 1e-06"),
        (fb.Integer(0, 9, log=True), "Try a low of 1"),
        (fb.Real(0, 1, step=0), "step"),
        (fb.Integer(0.5, 3), "whole"),
        (fb.Categorical([]), "no choices"),
        (fb.Categorical("abc"), "list"),
        (fb.Categorical({"x", "y"}), "order"),
        (fb.Categorical([1, 1]), "twice"),
        (fb.Real(0, 1, when={"knid": "x"}), "Did you mean 'kind'"),
        (fb.Real(0, 1, when={"kind": "z"}), "not a choice"),
        (fb.Real(0, 1, when={"n": 7}), "cannot be 7"),
        (fb.Real(0, 1, when={"r": 0.5}), "continuous"),
        (fb.Real(0, 1, when="kind"), "must look like"),
        (fb.Integer(0, 1, when={"bad": 1}), "cycle"),
        ((0, 1), "expected a Real"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(dimension, words):
    others = {"kind": fb.Categorical(["x", "y"]), "n": fb.Integer(1, 3), "r": fb.Real(0, 1)}
    with pytest.raises(fb.FbmcoError, match=words) as caught:
        fb.Space({**others, "bad": dimension})
    assert '"bad"' in str(caught.value)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize("space", [{}, [], [1, 2], "ab", None, {3: fb.Real(0, 1)}])
def test_other_things_are_not_spaces(space):
    with pytest.raises(fb.FbmcoError):
        fb.Space(space)


def random_dimension(rng):
    log, low = bool(rng.integers(2)), int(rng.integers(1, 50))
    high, scale = low + int(rng.integers(0, 1000)), 10.0 ** rng.integers(-20, 20)
    return [
        fb.Real(low * scale, high * scale, log=log),
        fb.Real(low / 10, high / 10, log=log, step=0.3),
        fb.Integer(low, high, log=log, step=int(rng.integers(1, 9))),
        fb.Categorical(range(low), ordered=log),
    ][rng.integers(4)]


def test_decoding_stays_in_bounds_and_encodes_back(rng):
    for _ in range(100):
        space = fb.Space({name: random_dimension(rng) for name in "abcd"})
        x = space.snap(np.vstack([rng.random((10, 4)), np.zeros(4), np.ones(4)]))
        decoded = space.decode(x)
        np.testing.assert_allclose(space.encode(decoded), x, atol=1e-10)
        for name, value in (item for params in decoded for item in params.items()):
            dimension = space.dimensions[name]
            assert type(value) is (float if isinstance(dimension, fb.Real) else int)
            assert isinstance(dimension, fb.Categorical) or dimension.low <= value <= dimension.high


def test_each_integer_gets_an_equal_share_and_a_log_scale_each_decade(rng):
    space = fb.Space({"n": fb.Integer(1, 4), "r": fb.Real(1e-4, 1, log=True)})
    numbers = space.numbers(sample(space, 4000, rng))
    assert stats.chisquare(np.bincount(numbers[:, 0].astype(int))[1:]).pvalue > 1e-3
    assert stats.kstest(np.log10(numbers[:, 1]), stats.uniform(-4, 4).cdf).pvalue > 1e-3


def test_an_optimum_on_the_edge_is_reached_exactly():
    space = {
        "r": fb.Real(1e-5, 0.7, log=True),
        "s": fb.Real(0, 0.3, step=0.1),
        "n": fb.Integer(1, 99, log=True),
    }
    result = fb.maximize(lambda p: math.log(p["r"]) + 10 * p["s"] + math.log(p["n"]), space, 20, seed=0)
    assert result.params == {"r": 0.7, "s": 0.3, "n": 99}
    assert {trial.params["s"] for trial in result.trials} <= {0.0, 0.1, 0.2, 0.3}


def test_choices_come_back_as_themselves():
    choices = [None, True, 1, 1.0, "1", (1, 2), (True, 2), [3], {"k": 1}]
    result = fb.minimize(lambda p: len(repr(p["c"])), {"c": fb.Categorical(choices)}, 20, noisy=False)
    assert sorted(repr(trial.params["c"]) for trial in result.trials) == sorted(map(repr, choices))
    space = pickle.loads(pickle.dumps(result.space))
    assert repr(space.decode(space.encode({"c": c} for c in choices))) == repr([{"c": c} for c in choices])


def test_nested_conditions_decide_what_is_in_params(rng):
    space = fb.Space(dict(reversed(MIXED.items())))
    decoded = space.decode(sample(space, 300, rng))
    assert {len(params) for params in decoded} == {3, 4, 5}
    for params in decoded:
        assert ("degree" in params) == (params["kernel"] == "poly")
        assert ("offset" in params) == (params.get("degree") in (3, 4))


def test_a_tuple_in_a_condition_is_one_choice_where_it_can_be():
    space = fb.Space({"c": fb.Categorical([1, 2, (1, 2)]), "r": fb.Real(0, 1, when={"c": (1, 2)})})
    assert space.active(space.encode([{"c": 1}, {"c": (1, 2)}]))[:, 1].tolist() == [False, True]


def test_degenerate_and_tiny_ranges_work():
    space = {
        "same": fb.Real(2, 2),
        "one": fb.Integer(3, 3, log=True),
        "only": fb.Categorical(["x"]),
        "tiny": fb.Real(1e-20, 1e-15, log=True),
    }
    result = fb.minimize(lambda p: (math.log10(p["tiny"]) + 17) ** 2, space, 15, seed=0)
    assert result.params == {"same": 2.0, "one": 3, "only": "x", "tiny": pytest.approx(1e-17, rel=0.1, abs=0)}


@pytest.mark.parametrize("dim", [1, 100])
def test_one_and_a_hundred_dimensions(dim):
    result = fb.minimize(lambda x: np.sum((x - 0.2) ** 2), [(-1, 1)] * dim, 24, seed=0)
    assert result.x.shape == (dim,)
    assert result.fun < min(trial.value for trial in result.trials if trial.origin == "design")


@pytest.mark.parametrize("noisy", [False, None])
def test_a_finite_space_is_exhausted_with_no_repeat_but_the_check_for_noise(noisy):
    space = {"c": fb.Categorical(["x", "y"]), "n": fb.Integer(1, 3), "m": fb.Integer(1, 3, when={"c": "y"})}
    loop = fb.BOLoop(space, seed=0, noisy=noisy)
    result = loop.run(lambda p: p["n"] + p.get("m", 2.5), 50)
    assert (result.stop_reason, result.nfev, result.value) == ("exhausted", 12 + (noisy is None), 2)
    assert len({repr(trial.params) for trial in result.trials}) == 12
    with pytest.raises(fb.SpaceExhausted):
        loop.ask()


def test_a_noisy_finite_space_repeats_and_a_batch_takes_what_is_left():
    space = {"n": fb.Integer(1, 3)}
    assert fb.minimize(lambda p: p["n"], space, 9, seed=0, noisy=True).nfev == 9
    assert len(fb.BOLoop(space, seed=0).ask_batch(5)) == 3


def test_a_vast_grid_is_searched_without_listing_it():
    space = {f"n{i}": fb.Integer(0, 9) for i in range(25)}
    result = fb.minimize(lambda p: sum(p.values()), space, 30, seed=0)
    assert result.value < min(trial.value for trial in result.trials if trial.origin == "design")


def test_a_latin_hypercube_fills_every_slice_with_wide_gaps(rng):
    x = LatinHypercube().points(12, 3, rng)
    assert (np.sort((x * 12).astype(int), axis=0) == np.arange(12)[:, None]).all()
    plain = [pdist(stats.qmc.LatinHypercube(3, rng=rng).random(12)).min() for _ in range(100)]
    assert pdist(x).min() > np.quantile(plain, 0.85)


def test_sobol_is_more_even_than_random(rng):
    sobol, random = (stats.qmc.discrepancy(d.points(50, 3, rng)) for d in (Sobol(), RandomDesign()))
    assert sobol < random / 3


@pytest.mark.parametrize(
    ("design", "dim", "budget", "told", "size"),
    [
        ("sobol", 4, 30, 0, 9),
        ("random", 4, 10, 0, 5),
        ("latin-hypercube", 4, 30, 6, 3),
        ("sobol", 4, 30, 9, 0),
        (Sobol(11), 2, 30, 0, 11),
    ],
)
def test_the_design_is_sized_and_told_results_count(design, dim, budget, told, size, rng):
    loop = fb.BOLoop([(0, 1)] * dim, seed=0, design=design, budget=budget, strategy="gp")
    for x in rng.random((told, dim)):
        loop.tell(x, x.sum())
    assert [trial.origin for trial in loop.ask_batch(12)].count("design") == size


@pytest.mark.parametrize(
    "dimension",
    [
        fb.Real(np.float32(0.1), np.float32(0.7), step=np.float32(0.1)),
        fb.Real(1000000.1, 1000000.7, step=0.1),
    ],
)
def test_steps_that_floats_cannot_hold_are_still_exhausted(dimension):
    result = fb.minimize(lambda p: p["a"], {"a": dimension}, 30, seed=0, noisy=False)
    assert (result.stop_reason, result.nfev) == ("exhausted", 7)


def test_values_far_out_of_bounds_stay_distinct_and_activate_nothing():
    loop = fb.BOLoop({"n": fb.Integer(0, 3), "m": fb.Integer(0, 1, when={"n": 3})}, seed=0)
    loop.tell({"n": 64}, 64), loop.tell({"n": 128}, 128)
    assert loop.run(lambda p: p["n"], 20).stop_reason == "exhausted"


def test_an_objective_may_change_a_choice_that_is_a_list():
    result = fb.minimize(lambda p: p["c"].append(0) or len(p["c"]), {"c": fb.Categorical([[1], [1, 1]])}, 5)
    assert result.params == {"c": [1]}
