"""Objectives that misbehave."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

import fbmco as fb
from fbmco.errors import BrokenObjective, NoResult
from fbmco.strategies import BayesianOptimization
from fbmco.strategies.presets import PRESETS
from fbmco.surrogates import GP, Forest, GPPosterior
from tests.problems import SQUARE, bowl, params_of


def crash(*_):
    raise RuntimeError("out of memory")


@pytest.mark.parametrize(
    ("outcome", "reason"),
    [
        (crash, "RuntimeError: out of memory"),
        (lambda: math.nan, "nan"),
        (lambda: -math.inf, "inf"),
        (lambda: None, "None"),
    ],
)
def test_failures_are_recorded_and_their_region_avoided(outcome, reason):
    result = fb.minimize(lambda p: outcome() if p["a"] > 0.5 else bowl(p), SQUARE, 30, seed=0)
    failed = [trial for trial in result.trials if trial.state == "failed"]
    assert 0 < len(failed) < 8
    assert all(reason in trial.reason and trial.value is None for trial in failed)
    assert (result.nfev, result.value < 1e-3) == (30, True)


def test_a_slope_that_leads_into_failure_is_followed_only_to_the_edge():
    result = fb.minimize(lambda p: math.nan if p["b"] > 0.4 else bowl(p), SQUARE, 40, seed=0)
    assert sum(trial.state == "failed" for trial in result.trials) < 16
    assert result.value < 0.055  # 0.04 at the edge


def test_random_crashes_rule_nothing_out(rng):
    assert fb.minimize(lambda p: None if rng.random() < 0.25 else bowl(p), SQUARE, 40, seed=0).value < 1e-3


@pytest.mark.parametrize(("objective", "calls"), [(crash, 8), (lambda p: p["typo"], 3), (lambda p: "0.3", 3)])
def test_a_broken_objective_stops_early_with_its_traceback(objective, calls):
    loop = fb.BOLoop(SQUARE, seed=0)
    with pytest.raises(BrokenObjective) as caught:
        loop.run(objective, 50)
    assert "Traceback" in caught.value.__cause__.__notes__[0]
    assert len(loop.trials) == len(caught.value.trials) == calls
    result = loop.run(bowl, 10)
    assert [trial.state for trial in result.trials] == ["excluded"] * calls + ["done"] * 10
    assert [trial.origin for trial in result.trials[calls:]].count("design") == 5
    assert loop.run(bowl, 25 - calls).value < 0.05


def test_an_objective_without_a_return_stops_early():
    loop = fb.BOLoop(SQUARE)
    with pytest.raises(BrokenObjective, match="lack a return"):
        loop.run(lambda params: None, 50)
    assert (len(loop.trials), loop.run(bowl, 3).nfev) == (8, 3)


@pytest.mark.parametrize("strategy", PRESETS)
@pytest.mark.parametrize("objective", [lambda p: 3.0, lambda p: float(p["a"] > 0.7)])
def test_flat_objectives_keep_being_explored(objective, strategy):
    result = fb.minimize(objective, SQUARE, 20, seed=0, noisy=False, strategy=strategy)
    x = result.space.encode(params_of(result))
    assert pdist(x).min() > 0
    assert np.median(pdist(x[10:])) > 0.15


def test_a_single_observation_is_enough_to_go_on():
    loop = fb.BOLoop(SQUARE, seed=0, design=fb.space.Sobol(1))
    loop.tell(loop.ask(), 1.0)
    assert loop.ask().origin == "exploration"
    assert loop.result().value == loop.predict([{"a": 0, "b": 0}])[0][0] == 1.0


@pytest.mark.parametrize(
    "distort",
    [
        lambda p, y: 1e50 if p["a"] > 0.6 else y + 1,
        lambda p, y: 1e308 * p["a"] if p["a"] > 0.6 else y,
        lambda p, y: 1e4 if p["a"] > 0.6 else y,
        lambda p, y: y * 1e-12,
        lambda p, y: y * 1e200,
        lambda p, y: y + 1e9,
    ],
)
def test_penalties_and_units_do_not_spoil_the_search(distort):
    assert bowl(fb.minimize(lambda p: distort(p, bowl(p)), SQUARE, 25, seed=0).params) < 1e-4


@pytest.mark.parametrize("noisy", [None, False, True])
@pytest.mark.parametrize("stderr", [None, 0])
def test_near_duplicates_replicates_and_float32_fit(noisy, stderr, rng):
    loop = fb.BOLoop(SQUARE, seed=0, noisy=noisy)
    for a, b in rng.random((6, 2), dtype=np.float32):
        for shift, error in ((0, 0), (0, 0.01), (1e-13, 0.02)):
            params = {"a": a, "b": float(b) + shift}
            loop.tell(params, np.float32(bowl(params) + error), stderr=stderr)
    assert "fallback" not in loop.ask().origin
    assert np.isfinite(loop.predict([{"a": 0.5, "b": 0.5}])).all()


@pytest.mark.parametrize(
    "value",
    [np.float32(2), np.int64(2), np.array([[2.0]]), np.array(2), torch.ones(1, requires_grad=True) * 2],
)
def test_scalars_in_other_wrappers_are_numbers(value):
    result = fb.minimize(lambda p: value, SQUARE, 1)
    assert (type(result.value), result.value) == (float, 2.0)


@pytest.mark.parametrize(
    ("broken", "origin"),
    [
        ([(GPPosterior, "__init__")], "forest fallback"),
        ([(GPPosterior, "predict")], "forest fallback"),
        ([(GPPosterior, "__init__"), (Forest, "fit")], "random fallback"),
    ],
)
@pytest.mark.parametrize("strategy", ["auto", BayesianOptimization(GP(), fb.acquisition.KnowledgeGradient())])
def test_a_fallback_takes_over_with_one_warning(broken, origin, strategy, monkeypatch):
    for owner, method in broken:
        monkeypatch.setattr(owner, method, crash)
    with pytest.warns(fb.FallbackWarning, match="out of memory") as warned:
        result = fb.minimize(bowl, SQUARE, 9, seed=0, strategy=strategy)
    assert len(warned) == 1
    assert all(trial.origin.endswith(origin) for trial in result.trials[5:])


def test_predictions_of_nan_count_as_failure(monkeypatch):
    monkeypatch.setattr(GPPosterior, "predict", lambda self, x: np.full((2, len(x)), np.nan))
    with pytest.warns(fb.FallbackWarning, match="not finite"):
        fb.minimize(bowl, SQUARE, 6, seed=0)


def test_the_last_trial_can_be_the_best():
    values = iter(range(7, 0, -1))
    result = fb.minimize(lambda p: next(values), SQUARE, 7, seed=0, noisy=False)
    assert (result.value, result.params) == (1, result.trials[-1].params)


def test_no_success_is_a_clear_error():
    with pytest.raises(NoResult, match="none has finished"):
        fb.BOLoop(SQUARE).result()
    with pytest.raises(NoResult, match="12 failed, the last because the value is nan"):
        fb.minimize(lambda p: math.nan, SQUARE, 12)


def test_a_broken_objective_is_noticed_after_earlier_results():
    loop = fb.BOLoop(SQUARE, seed=0)
    loop.tell({"a": 0, "b": 0}, 1)
    with pytest.raises(BrokenObjective):
        loop.run(lambda p: p["typo"], 40)


def test_a_near_tie_makes_no_penalties_and_penalties_are_predicted():
    loop = fb.BOLoop([(0, 1)], noisy=False)
    for x, y in [(0.1, 0), (0.2, 1e-7), (0.4, 0.5), (0.6, 0.8), (0.9, 1e50)]:
        loop.tell([x], y)
    np.testing.assert_allclose(loop.predict([[0.6], [0.95]])[0], [0.8, 1e50], rtol=0.01)


@pytest.mark.parametrize("objective", [crash, lambda params: None])
def test_a_broken_objective_does_not_use_the_rest_of_a_budget(objective):
    loop = fb.BOLoop(SQUARE, seed=0)
    loop.run(bowl, 2)
    with pytest.raises(BrokenObjective):
        loop.run(objective, 5)
    assert [trial.state for trial in loop.run(bowl, 5).trials].count("done") == 5
