"""Runs that end in unusual ways: cut short, without a value, or interrupted after their last step."""

import math
import os

import pytest

import fbmco as fb
from fbmco.loop import intermediate_values
from tests.problems import SQUARE, bowl

SIZED = {"loss": fb.Minimize(), "size": fb.Limit(upper=20)}
TWO = {"loss": fb.Minimize(), "size": fb.Minimize()}
FOLDS = fb.Steps(3, keep="last")


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cut_short(loop, report):
    """Add a trial that is stopped after one step."""
    loop.report(trial := loop.ask(), report)
    intermediate_values.end(loop._study, trial.number, "the time ran out")
    return trial


def test_no_final_replicate_starts_once_the_time_has_run_out():
    numbers = []

    class AfterTwoStarts(fb.WallTime):
        def reached(self, study, seconds, settled_value):
            return len(numbers) > 1

    def objective(params):
        numbers.append(fb.current_trial().number)
        yield from [3, 2, 1]

    stop = [fb.Target(1), AfterTwoStarts(1)]
    result = fb.minimize(objective, SQUARE, 20, steps=3, replicate=fb.Replicate(final=2), stop=stop)
    assert [trial.reason for trial in result.trials] == [None, "the time ran out"]


def test_final_replicates_follow_a_run_that_was_stopped_before_its_first_value():
    loop = fb.BOLoop(SQUARE, steps=fb.Steps(3, nan="skip"), replicate=fb.Replicate(final=2), seed=0)
    loop.run(lambda params: iter([math.nan, 2]), callback=lambda trial: True)
    cut_short(loop, math.nan)
    trials = loop.run(lambda params: iter([math.nan, 2, 1 + bowl(params)]), 3).trials
    assert [(trial.origin, trial.state) for trial in trials[-2:]] == [("final replicate", "done")] * 2


def test_a_run_that_is_resumed_after_its_last_step_takes_no_other():
    def objective(params):
        trial = fb.current_trial()
        (trial.directory / "checkpoint").touch()
        start = trial.step
        while trial.report(1 / (trial.step + 1)):
            pass
        if (trial.number, start) == (0, 0):
            raise KeyboardInterrupt

    loop = fb.BOLoop(SQUARE, steps=3)
    with pytest.raises(KeyboardInterrupt):
        loop.run(objective, 2)
    assert [trial.curve for trial in loop.run(objective, 2).trials] == [[1, 1 / 2, 1 / 3]] * 2


def test_a_run_that_diverges_and_returns_another_metric_keeps_its_value():
    def objective(params):
        for loss in (3, 1, math.nan):
            fb.current_trial().report({"loss": loss})
        return {"size": 5}

    assert fb.optimize(objective, SQUARE, SIZED, 1, steps=fb.Steps(3, nan="skip")).metrics == {"loss": 1, "size": 5}


def test_a_stopped_run_stays_so_when_it_is_restored_or_given_another_metric():
    loop = fb.BOLoop(SQUARE, goals=SIZED, steps=FOLDS)
    trial = cut_short(loop, {"loss": 0.5})
    loop.exclude(trial)
    assert loop.correct(trial, {"loss": 0.5}).state == "stopped"
    assert loop.correct(trial, {"size": 5}).state == "stopped"
    assert loop.correct(trial, {"loss": 0.7}).state == "done"


def test_a_lucky_first_fold_does_not_make_later_gains_look_like_stagnation():
    loop = fb.BOLoop(SQUARE, steps=FOLDS, guesses=[{"a": 0.1 * n, "b": 0.5} for n in range(1, 5)])
    cut_short(loop, -9)
    for level in (3, 2):
        all(map(loop.report, [loop.ask()] * 3, [level] * 3))
    assert not fb.Stagnation(1).reached(loop._study, 0, None)


def test_a_lucky_first_fold_adds_no_hypervolume():
    pytest.importorskip("matplotlib")
    from fbmco.plots.pareto import hypervolumes

    loop = fb.BOLoop(SQUARE, goals=TWO, steps=FOLDS)
    loop.run(lambda params: iter([{"loss": params["a"], "size": 1 - params["a"]}] * 3), 2)
    cut_short(loop, {"loss": -9, "size": -9})
    volumes = hypervolumes([loop.result()])(loop.result())
    assert volumes[-1] == volumes[-2] > 0


def test_a_stopped_run_that_lacks_an_objective_can_be_stored_by_optuna():
    pytest.importorskip("optuna")
    from fbmco.optuna import to_optuna

    loop = fb.BOLoop(SQUARE, goals=TWO, steps=3)
    cut_short(loop, {"loss": 0.5})
    (trial,) = to_optuna(loop, storage="sqlite:///optuna.db").trials
    assert (trial.state.name, trial.values, trial.user_attrs["loss"]) == ("PRUNED", None, 0.5)


def test_a_step_without_a_value_is_null_in_json(command):
    fb.minimize(lambda params: iter([math.nan, 1]), SQUARE, 1, steps=fb.Steps(2, nan="skip"), storage="s.db")
    assert command("best s.db --json")["curve"] == [None, 1]


def test_an_empty_folder_that_the_user_named_is_kept(command):
    os.mkdir("runs")
    fb.minimize(bowl, SQUARE, 1, storage="s.db", trial_directories="runs")
    command("run s.db --budget 1 -- echo 1")
    assert os.path.isdir("runs")
