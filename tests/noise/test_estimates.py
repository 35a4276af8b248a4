"""Under noise, the answer's value and its error are true."""

import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import fbmco as fb
from fbmco.errors import InvalidValue
from tests.problems import noisy as noisy_version
from tests.problems import told, usually

LINE = {"x": fb.Real(0, 5)}


def parabola(params):
    return (params["x"] - 2) ** 2


def score(result, truth):
    return (result.value - truth(result.params)) / result.stderr


def test_noise_that_nobody_declared_is_found():
    def holds(seed):
        result = fb.minimize(noisy_version(parabola, 0.3, seed), LINE, 15, seed=seed)
        assert result.stderr is not None
        return result.estimated and abs(score(result, parabola)) < 2 and result.stderr < 0.3

    assert usually(holds)


@pytest.mark.parametrize(("noisy", "repeats"), [(None, 1), (False, 0)])
@pytest.mark.parametrize("function", [parabola, lambda params: math.sin(1e4 * params["x"]) + params["x"]])
def test_an_exact_objective_pays_one_evaluation_at_most(function, noisy, repeats):
    result = fb.minimize(function, LINE, 36, noisy=noisy, seed=0)
    assert 36 - len({trial.params["x"] for trial in result.trials}) == repeats
    assert (result.value, result.stderr, result.suspects) == (result.best_observed.value, None, [])


def test_the_tenth_trial_is_a_repeat_in_batches_too():
    loop = fb.BOLoop(LINE, seed=0)
    for _ in range(3):
        for trial in loop.ask_batch(4):
            loop.tell(trial, parabola(trial.params))
    assert [trial.number for trial in loop.trials if trial.origin == "noise check"] == [9]


def test_noise_as_small_as_rounding_does_not_blunt_the_search():
    def holds(seed):
        result = fb.minimize(noisy_version(parabola, 1e-9, seed), LINE, 30, seed=seed)
        return parabola(result.params) < 1e-6 and result.stderr < 1e-4

    assert usually(holds)


def test_an_answer_has_the_error_bar_of_its_own_region():
    def holds(seed):
        rng, errors = np.random.default_rng(seed), []
        x = np.repeat(np.linspace(0, 5, 16), 3)
        for centre in (0.7, 4.3):
            y = (x - centre) ** 2 / 2 + (0.02 + 0.196 * x) * rng.normal(size=len(x))
            errors.append(told(LINE, x, y).result().stderr)
        return errors[0] < 0.1 and errors[1] > 0.15

    assert usually(holds)


def test_errors_from_two_readings_do_not_pin_the_model():
    def holds(seed):
        rng, loop = np.random.default_rng(seed), fb.BOLoop(LINE, seed=seed)
        for x in rng.uniform(0, 5, 30):
            readings = parabola({"x": x}) + rng.normal(0, 0.5, 2)
            loop.tell({"x": x}, readings.mean(), stderr=stats.sem(readings))
        return abs(score(loop.result(), parabola)) < 2

    assert usually(holds)


@pytest.mark.slow
def test_ten_times_the_trials_give_a_better_answer():
    def holds(seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 5, 2000)
        y = (x - 2) ** 2 + rng.normal(size=len(x))
        few, many = (told(LINE, x[:count], y[:count], noisy=True).result() for count in (200, 2000))
        return abs(score(many, parabola)) < 2 and many.stderr < few.stderr / 2 and parabola(many.params) < 0.02

    assert usually(holds)


@pytest.mark.parametrize("noisy", [None, True])
def test_luck_does_not_reach_a_target(noisy):
    def holds(seed):
        result = fb.minimize(noisy_version(parabola, 0.3, seed), LINE, 25, stop=fb.Target(-0.3), noisy=noisy, seed=seed)
        return result.stop_reason == "budget"

    assert usually(holds)


@pytest.mark.parametrize("std", [0, 0.1])
def test_a_target_that_is_truly_met_is_reached(std):
    def holds(seed):
        result = fb.minimize(noisy_version(parabola, std, seed), LINE, 40, stop=fb.Target(0.5), seed=seed)
        return result.stop_reason == "target" and result.nfev < 16 and parabola(result.params) < 0.5

    assert usually(holds)


def test_an_observation_is_a_value_or_a_metric():
    result = fb.minimize(lambda params: fb.Observation(parabola(params), stderr=0.02), LINE, 3, seed=0)
    assert [trial.stderr for trial in result.trials] == [0.02] * 3

    loop = fb.BOLoop(LINE, goals={"loss": fb.Minimize(), "size": fb.Limit(upper=9)})
    trial = loop.tell({"x": 1}, {"loss": fb.Observation(0.31, stderr=0.02), "size": 3, "time": fb.Observation(5, 1)})
    assert (trial.metrics, trial.stderrs) == ({"loss": 0.31, "size": 3, "time": 5}, {"loss": 0.02, "time": 1})
    with pytest.raises(InvalidValue, match="has its own error"):
        loop.tell({"x": 1}, {"loss": fb.Observation(0.31, stderr=0.02), "size": 3}, stderr={"loss": 1})


def test_an_estimate_of_an_integral_is_an_observation():
    estimate = fb.integrate(lambda x: x[0] ** 2, [stats.norm()], 20, seed=0)
    trial = fb.BOLoop(LINE).tell({"x": 1}, estimate)
    assert (trial.value, trial.stderr) == (estimate.value, estimate.stderr)


@pytest.mark.parametrize("stderr", [-1, math.inf, "small", [1, 2]])
def test_an_observation_refuses_what_is_no_error(stderr):
    with pytest.raises(InvalidValue, match="stderr"):
        fb.BOLoop(LINE).tell({"x": 1}, fb.Observation(1.0, stderr=stderr))


@pytest.mark.parametrize("scalar", [Decimal, np.float32, np.array, torch.tensor, lambda x: pd.Series([x])])
def test_any_scalar_is_a_value_or_an_error(scalar):
    loop = fb.BOLoop(LINE)
    loop.tell({"x": 1}, scalar(0.5), stderr=scalar(0.25))
    loop.tell({"x": 2}, fb.Observation(scalar(0.5), stderr=scalar(0.25)))
    assert [(trial.value, trial.stderr) for trial in loop.trials] == [(0.5, 0.25)] * 2


@pytest.mark.parametrize("missing", [pd.NA, np.ma.masked, None])
def test_a_missing_metric_does_not_cost_the_others(missing):
    goals = {"loss": fb.Minimize(), "time": fb.Minimize()}
    trial = fb.BOLoop(LINE, goals=goals).tell({"x": 1}, {"loss": 2, "time": missing})
    assert (trial.state, trial.metrics) == ("done", {"loss": 2})


@pytest.mark.parametrize("name", ["study.db", "study/"])
def test_arrays_without_a_goal_are_kept(tmp_path, name):
    arrays = {"gaps": np.array([1, np.nan, np.inf]), "long": np.arange(10_001.0)}
    loop = fb.BOLoop(LINE, goals={"loss": fb.Minimize()}, storage=f"{tmp_path}/{name}")
    loop.tell({"x": 1}, {"loss": 2, **arrays})
    loop.tell({"x": 2}, {"loss": 3, "huge": np.zeros(1_000_001)})
    first, second = fb.BOLoop.open(f"{tmp_path}/{name}").trials
    np.testing.assert_equal(first.metrics, {"loss": 2, **arrays})
    assert second.value == 3
    assert '"huge" is past the limit of 1,000,000' in second.reason
