"""What a training run is worth: the value that its saved model really has."""

import math
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import BrokenObjective
from tests.problems import SQUARE, bowl, train

BEST = fb.Steps(20, keep="best")


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_running_mean_counts_at_its_last_fold():
    result = fb.minimize(lambda p: iter(bowl(p) + np.cumsum([0, 1, 1, 1, 1]) / np.arange(1, 6)), SQUARE, 6, steps=5)
    assert result.value == pytest.approx(bowl(result.params) + 0.8)


def test_a_stored_study_keeps_its_own_rule():
    shutil.copy(Path(__file__).parents[1] / "data" / "format-2-steps.db", "s.db")
    stored = fb.BOLoop.open("s.db")._study.problem.steps
    assert (stored.keep, stored.nan) == ("best", "fail")
    assert fb.BOLoop.open("s.db", steps=stored.count).settings["steps"] == stored
    assert fb.BOLoop.open("s.db", steps=fb.Steps(stored.count, nan="skip")).settings["steps"].keep == "best"


@pytest.mark.parametrize("steps", [20, BEST])
def test_a_pruned_run_does_not_beat_returned_values(steps):
    def objective(params):
        yield from train(params)
        return 0.6 + bowl(params)

    result = fb.minimize(objective, SQUARE, 6, steps=steps, seed=0, storage="s.db")
    assert "stopped" in {trial.state for trial in result.trials}
    for answer in (result, fb.BOLoop.open("s.db").result()):
        assert answer.value == answer.best_observed.value == 0.6 + bowl(answer.params)


@pytest.mark.parametrize("options", [{"noisy": True}, {"replicate": fb.Replicate(each=2)}])
def test_under_noise_the_answer_is_a_whole_run(options, rng):
    def objective(params):
        return iter(np.array(list(train(params))) + rng.normal(0, 0.005))

    result = fb.minimize(objective, SQUARE, 8, steps=BEST, seed=0, **options)
    assert result.trials[result.number].state == "done"
    assert result.value == pytest.approx(result.trials[result.number].value, abs=0.03)


def with_gaps(is_blank):
    return lambda params: (math.nan if is_blank(step) else value for step, value in enumerate(train(params), 1))


@pytest.mark.parametrize(
    ("is_blank", "steps"),
    [
        (lambda step: step < 8, 20),
        (lambda step: step % 6, 20),
        (lambda step: step < 20, 20),
        (lambda step: step & (step - 1), 16),
        (lambda step: step > 3 and step % 10, 20),
        (lambda step: step > 17, BEST),
    ],
)
def test_nan_is_a_step_without_a_value(is_blank, steps):
    result = fb.minimize(with_gaps(is_blank), SQUARE, 4, steps=steps, seed=0)
    assert [trial.state for trial in result.trials[:2]] == ["done"] * 2
    assert not result.failures


@pytest.mark.parametrize(("steps", "state"), [(20, "failed"), (BEST, "stopped")])
def test_a_run_that_has_diverged_is_cut_short(steps, state):
    def objective(params):
        return with_gaps(lambda step: step > 5 and fb.current_trial().number == 0)(params)

    first = fb.minimize(objective, SQUARE, 2, steps=steps).trials[0]
    assert (first.state, len(first.curve)) == (state, 9)


def test_a_run_that_ends_in_nan_has_no_last_value():
    def objective(params):
        return with_gaps(lambda step: step > 18 and fb.current_trial().number == 0)(params)

    assert [trial.state for trial in fb.minimize(objective, SQUARE, 2, steps=20).trials] == ["failed", "done"]


@pytest.mark.parametrize("first", [0, 1])
def test_a_metric_that_grows_counts_only_where_it_was_measured(first):
    def objective(params):
        for step, loss in enumerate(train(params), 1):
            yield {"loss": loss} | ({"megabytes": 3 * step} if step % 5 == first else {})

    goals = {"loss": fb.Minimize(), "megabytes": fb.Limit(upper=20)}
    for trial in fb.optimize(objective, SQUARE, goals, 4, steps=BEST, seed=0).trials:
        assert not trial.feasible or trial.metrics["megabytes"] == 3 * trial.best_step


@pytest.mark.parametrize("keep", ["last", "best"])
def test_the_budget_holds_when_runs_report_less_often_than_was_said(keep):
    result = fb.minimize(lambda params: train(params, 10), SQUARE, 4, steps=fb.Steps(50, keep=keep), seed=0)
    assert sum(len(trial.curve) for trial in result.trials) == 40


def test_a_generator_saves_after_its_last_yield_and_an_endless_one_is_closed_a_step_later():
    def saving(params):
        yield from train(params)
        (fb.current_trial().directory / "model").touch()

    result = fb.minimize(saving, SQUARE, 3, steps=20)
    assert (result.trials[result.number].directory / "model").exists()

    taken = []
    fb.minimize(lambda params: (taken.append(1) or 1.0 for _ in range(99)), SQUARE, 3, steps=5)
    assert len(taken) == 3 * (5 + 1)


def test_a_run_that_yields_too_often_does_not_cost_later_ones_their_end():
    def objective(params):
        yield from train(params, 5 if fb.current_trial().number == 0 else 4)
        return 7.0

    assert fb.minimize(objective, SQUARE, 2, steps=4).trials[1].value == 7


def test_a_warm_up_does_not_excuse_a_divergence():
    def objective(params):
        return with_gaps(lambda step: step <= 5 or (step >= 14 and fb.current_trial().number == 0))(params)

    assert "diverged" in fb.minimize(objective, SQUARE, 2, steps=20).trials[0].reason


def test_a_metric_that_comes_once_in_a_run_counts_only_there():
    def objective(params):
        for step, loss in enumerate(train(params, 9), 1):
            yield {"loss": loss} | ({"megabytes": 15} if step == 5 else {})

    result = fb.optimize(objective, SQUARE, {"loss": fb.Minimize(), "megabytes": fb.Limit(upper=20)}, 2, steps=9)
    assert result.trials[result.number].best_step == 5


def test_a_pruned_run_that_cannot_save_is_no_answer_and_counts_toward_an_outage():
    def objective(params):
        trial = fb.current_trial()
        for value in train(params):
            if not trial.report(value):
                break
        if trial.number >= 3:
            raise OSError("the disk is full")

    result = fb.minimize(objective, SQUARE, 30, steps=BEST, seed=0)
    assert result.stop_reason == "outage"
    assert result.number < 3


def test_runs_that_cannot_save_fail_and_stop_the_study():
    def objective(params):
        yield from train(params)
        raise OSError("the disk is full")

    with pytest.raises(BrokenObjective, match="the disk is full") as caught:
        fb.minimize(objective, SQUARE, 30, steps=20)
    assert [trial.state for trial in caught.value.trials] == ["failed"] * 8


def test_a_program_that_is_not_given_its_step_starts_its_curve_again(command):
    Path("train.py").write_text("""
import os, pathlib, time
marker = pathlib.Path(os.environ["FBMCO_TRIAL_DIRECTORY"], "died")
for loss in (6, 5, 4, 3):
    print("value:", loss)
    if loss == 5 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), 9)
""")
    fb.BOLoop(SQUARE, storage="s.db")
    command("run s.db --budget 1 --steps 4 --", sys.executable, "train.py")
    assert [trial.curve for trial in fb.BOLoop.open("s.db").trials] == [[6, 5, 4, 3]]
