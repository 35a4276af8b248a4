import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import BrokenObjective, NoResult
from fbmco.loop import intermediate_values
from tests.problems import LIMITED, SQUARE, TRADE_OFF, bowl, metrics, params_of, train, usually

SIZED = {"loss": fb.Minimize(), "size": fb.Limit(upper=20)}


def train_metrics(params):
    own = metrics(params)
    for step in range(1, 21):
        yield own | {"loss": own["loss"] + 1 / step, "near": own["near"] + 1 / step, "far": own["far"] - 1 / step}


def folds(params):
    scores = bowl(params) + np.array([-params["b"], 0.1, -0.1, params["b"], 0])  # the first fold flatters a high b
    yield from np.cumsum(scores) / np.arange(1, 6)


def reported(values, steps, **options):
    loop = fb.BOLoop(SQUARE, steps=steps, **options)
    trial = loop.ask()
    for value in values:
        loop.report(trial, value)
    return loop, trial


def test_runs_that_will_break_a_limit_are_pruned_and_the_best_feasible_is_found():
    results = [fb.optimize(train_metrics, SQUARE, LIMITED, 7, steps=20, seed=seed) for seed in range(3)]
    assert np.median([result.value for result in results]) < 0.045 + 0.05 + 0.005
    for result in results:
        assert (result.feasible, sum(len(trial.curve) for trial in result.trials)) == (True, 140)
        infeasible = [trial for trial in result.trials[1:-1] if not trial.feasible]
        assert {(trial.reason, len(trial.curve)) for trial in infeasible} == {("it was unlikely to end feasible", 2)}


def test_a_run_is_not_pruned_for_rivals_that_are_infeasible():
    loop = fb.BOLoop(SQUARE, goals=SIZED, steps=8)
    for level, size in [(0.1, 50), (0.2, 60), (0.3, 70), (5.0, 10), (9.0, 10)]:
        trial = loop.ask()
        all(loop.report(trial, {"loss": level + 1 / step, "size": size}) for step in range(1, 9))
    assert [trial.reason for trial in loop.trials[3:]] == [None, "it was unlikely to end best"]


def test_runs_behind_the_pareto_front_are_pruned_and_those_on_it_are_not():
    loop = fb.BOLoop(SQUARE, goals=TRADE_OFF, steps=20)
    for a, b in [(0.3, 0.6), (0.8, 0.6), (0.55, 0.6), (0.4, 0.6), (0.7, 0.6), (0.5, 0.0)]:
        trial = loop.ask(fixed={"a": a, "b": b})
        all(loop.report(trial, report) for report in train_metrics(trial.params))
    assert [trial.reason for trial in loop.trials] == [None] * 5 + ["it was unlikely to end on the Pareto front"]
    assert len(loop.run(train_metrics, 8).front) > 5


def test_the_metrics_are_those_of_the_best_feasible_step(tmp_path):
    reports = [
        {"loss": 3, "size": 5, "model": object()},
        {"loss": 2, "size": 5, "rate": 0.1},
        {"loss": 1.5},
        {"loss": 1, "size": 30},
    ]
    reported(reports, fb.Steps(4, keep="best"), goals=SIZED, storage=tmp_path / "s.db")
    (trial,) = fb.BOLoop.open(tmp_path / "s.db").trials
    assert (trial.metrics, trial.best_step, trial.feasible) == ({"loss": 2, "size": 5, "rate": 0.1}, 2, True)
    assert (trial.curve, trial.curves["size"]) == ([3, 2, 1.5, 1], [5, 5, 5, 30])


@pytest.mark.slow
def test_a_metric_that_is_known_only_at_the_end_can_be_returned():
    def objective(params):
        all(fb.current_trial().report({"loss": value}) for value in train(params))
        return {"total": params["a"] + params["b"]}

    def prunes_and_is_feasible(seed):
        result = fb.optimize(objective, SQUARE, LIMITED, 8, steps=20, seed=seed)
        if result.feasible:
            assert result.metrics == {"loss": bowl(result.params) + 0.05, "total": sum(result.params.values())}
        return result.feasible and "stopped" in {trial.state for trial in result.trials[:-1]}

    assert usually(prunes_and_is_feasible)


def test_a_misspelt_metric_is_named_early():
    with pytest.raises(BrokenObjective, match='Is "los" meant') as caught:
        fb.optimize(lambda params: iter([{"los": 1.0}] * 20), SQUARE, SIZED, 9, steps=20)
    assert len(caught.value.trials) == 3
    with pytest.raises(BrokenObjective, match='Is "sizes" meant'):
        fb.optimize(lambda params: iter([{"loss": 1.0, "sizes": 1}] * 20), SQUARE, SIZED, 9, steps=20)


def test_the_last_fold_counts():
    result = fb.minimize(folds, SQUARE, 14, steps=fb.Steps(5, keep="last"), seed=0)
    assert (result.trials[result.number].state, result.remarks) == ("done", [])
    assert result.value == pytest.approx(bowl(result.params), abs=1e-12)
    assert min(trial.value for trial in result.trials) <= result.value < 0.01


def test_with_the_last_step_kept_workers_start_only_runs_that_can_end():
    with ThreadPoolExecutor(8) as executor:
        result = fb.minimize(folds, SQUARE, 2, steps=fb.Steps(5, keep="last"), executor=executor)
    assert [trial.state for trial in result.trials] == ["done", "done"]


def test_a_run_that_was_cut_short_reaches_no_target_and_is_no_answer():
    loop = fb.BOLoop(SQUARE, steps=5)
    loop.report(trial := loop.ask(), -1.0)
    intermediate_values.end(loop._study, trial.number, "the time ran out")
    with pytest.raises(NoResult, match="all its steps"):
        loop.result()
    result = loop.run(folds, 3, stop=fb.Target(-0.5))
    assert (result.stop_reason, result.best_observed.state) == ("budget", "done")


@pytest.mark.parametrize(("keep", "value"), [("best", 1), ("last", 2)])
def test_nan_can_be_a_step_without_a_value(tmp_path, keep, value):
    values = [math.nan, 3, None, 1, 2, math.inf]
    loop, _ = reported(values, fb.Steps(6, keep=keep, nan="skip"), storage=tmp_path / "s.db")
    again = fb.BOLoop(SQUARE, steps=6, storage=tmp_path / "s.db")
    assert (again.result().value, again.trials, again.steps) == (value, loop.trials, 6)
    assert again.settings["steps"] == fb.Steps(6, keep=keep).as_argument()
    np.testing.assert_equal(again.trials[0].curve, [np.nan, 3, np.nan, 1, 2, np.nan])


def test_late_values_are_waited_for():
    def late(params):
        return (math.nan if step < 4 and params["a"] < 0.5 else value for step, value in enumerate(train(params)))

    result = fb.minimize(late, SQUARE, 8, steps=fb.Steps(20, nan="skip"), seed=0)
    assert result.value < 0.05 + 0.01
    assert sum(len(trial.curve) for trial in result.trials) == 160
    assert reported([math.nan] * 3, fb.Steps(3, nan="skip"))[1].reason == "no step had a value"


def test_runs_can_be_made_longer_and_the_earlier_ones_are_then_forecast(tmp_path):
    earlier = fb.minimize(train, SQUARE, 5, steps=8, seed=0, storage=tmp_path / "s.db")
    fb.BOLoop.open(tmp_path / "s.db").update_settings(steps=16)
    loop = fb.BOLoop.open(tmp_path / "s.db")
    trials = loop.run(train, 7).trials
    assert [(t.state, t.value) for t in trials[: earlier.nfev]] == [(t.state, t.value) for t in earlier.trials]
    assert (len(trials[earlier.nfev].curve), sum(len(trial.curve) for trial in trials)) == (16, 112)
    assert loop.predict([earlier.params])[0] == pytest.approx(bowl(earlier.params) + 1 / 16, abs=0.02)
    with pytest.raises(ValueError, match="kept their last step"):
        loop.update_settings(steps=fb.Steps(16, keep="best"))


def test_a_limit_can_be_added_but_not_another_objective_put_first():
    loop = fb.BOLoop(SQUARE, goals={"loss": fb.Minimize()}, steps=20, seed=0)
    loop.run(train_metrics, 3)
    with pytest.raises(ValueError, match='minimize "loss"'):
        loop.update_goals(TRADE_OFF)
    loop.update_goals(LIMITED)
    assert loop.run(train_metrics, 6).metrics["total"] >= 1.2


@pytest.mark.parametrize("workers", [1, 3])
def test_final_replicates_are_whole_runs_within_the_budget(rng, workers):
    def noisy(params):
        offset = 0.01 * rng.standard_normal()
        return (value + offset for value in train(params))

    with ThreadPoolExecutor(workers) as executor:
        options = {"steps": 20, "seed": 0, "executor": executor, "replicate": fb.Replicate(each=2, final=2)}
        result = fb.minimize(noisy, SQUARE, 9, **options)
    finals = result.trials[-2:]
    assert [(t.origin, len(t.curve), t.params) for t in finals] == [("final replicate", 20, result.params)] * 2
    assert result.value == pytest.approx(np.mean([trial.value for trial in finals]))
    assert sum(len(trial.curve) for trial in result.trials) == 180


def test_guesses_and_earlier_studies_go_with_steps_and_goals():
    earlier = fb.optimize(train_metrics, SQUARE, LIMITED, 4, steps=20, seed=0)
    options = {"steps": 20, "seed": 1, "guesses": [{"a": 0.9, "b": 0.9}], "learn_from": earlier, "noisy": True}
    result = fb.optimize(train_metrics, SQUARE, LIMITED, 4, **options)
    assert [trial.origin for trial in result.trials[:2]] == ["guess", "earlier study"]
    assert (result.feasible, params_of(result)[0]) == (True, {"a": 0.9, "b": 0.9})


def test_the_fixture_of_format_4_opens_and_resumes(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "data" / "format-4.db", tmp_path / "s.db")
    loop = fb.BOLoop.open(tmp_path / "s.db")
    assert (loop.goals, loop.settings["steps"]) == (LIMITED, fb.Steps(20, keep="best"))
    for trial in loop.trials:
        losses = [math.nan, *(report["loss"] for report in list(train_metrics(trial.params))[1 : len(trial.curve)])]
        np.testing.assert_equal(trial.curve, losses)
        assert trial.metrics["total"] == sum(trial.params.values())
    assert sum(len(trial.curve) for trial in loop.trials) == 80
    assert sum(len(trial.curve) for trial in loop.run(train_metrics, 5).trials) == 100
