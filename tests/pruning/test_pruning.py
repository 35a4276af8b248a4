import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import BrokenObjective
from fbmco.pruning import Forecast, Pruner
from tests.problems import SQUARE, bowl, params_of, train, usually


def steps_of(study):
    return sum(len(trial.curve) + (trial.state == "failed") for trial in study.trials)


def check_the_record(study, objective, steps):
    for trial in study.trials:
        assert trial.curve == list(objective(trial.params))[: len(trial.curve)]
        assert trial.value == min(trial.curve)
        assert trial.state == ("done" if len(trial.curve) == steps else "stopped")


def test_hopeless_runs_are_pruned_and_closed_and_the_steps_add_up(capsys):
    def gains_by_pruning(seed):
        closed = []

        def objective(params):
            try:
                yield from train(params)
            finally:
                closed.append(params)

        result = fb.minimize(objective, SQUARE, 8, steps=20, seed=seed, progress=True)
        check_the_record(result, train, 20)
        assert (steps_of(result), result.stop_reason, closed) == (160, "budget", params_of(result))
        assert (result.nfev, result.value) == (len(result.trials), min(trial.value for trial in result.trials))
        assert "160 of 160 steps" in capsys.readouterr().err
        return result.nfev >= 12 and result.value < 0.05 + 0.005

    assert usually(gains_by_pruning)


def test_maximising_mirrors_minimising():
    mirrored = fb.maximize(lambda params: (-value for value in train(params)), SQUARE, 6, steps=20, seed=0)
    result = fb.minimize(train, SQUARE, 6, steps=20, seed=0)
    assert (params_of(mirrored), mirrored.value) == (params_of(result), -result.value)


def test_reporting_by_hand_gives_the_trials_of_a_run():
    loop = fb.BOLoop(SQUARE, steps=20, seed=0)
    for _ in range(12):
        trial, values = (asked := loop.ask()), train(asked.params)
        while loop.report(trial, next(values)):
            assert trial.state == "pending"
    assert loop.trials == fb.minimize(train, SQUARE, 12, steps=20, seed=0).trials[:12]
    with pytest.raises(ValueError, match="has ended"):
        loop.report(trial, 0.0)


def test_a_pruned_trial_is_modelled_by_its_forecast():
    loop = fb.BOLoop(SQUARE, steps=20, seed=0, design=fb.space.Sobol(12))
    stopped = [trial for trial in loop.run(train, 8).trials if trial.state == "stopped" and len(trial.curve) < 4]
    ends = np.array([min(train(trial.params)) for trial in stopped])
    predicted, _ = loop.predict([trial.params for trial in stopped])
    assert len(stopped) >= 3
    assert np.median(np.abs(predicted - ends)) < np.median([trial.value for trial in stopped] - ends) / 2


def test_the_forecast_learns_a_linear_law_and_its_errors_cover(rng):
    starts, rates = rng.uniform(1, 2, (2, 200, 1))
    whole = starts + rates * 0.5 ** np.arange(5) + 0.01 * rng.standard_normal((200, 5))
    table = whole.copy()
    table[100:, 2:] = np.nan
    ends, errors = Forecast(table).ends()
    np.testing.assert_allclose(ends[:100], whole[:100, -1])
    assert np.std(ends[100:] - whole[100:, -1]) < 0.05
    assert np.mean(np.abs(ends - whole[:, -1])[100:] < 2 * errors[100:]) > 0.95


def test_a_run_is_checked_a_few_times_only(monkeypatch):
    due = []
    monkeypatch.setattr(Pruner, "reason_to_prune", lambda self, row: due.append(len(loop.trials[row].curve)))
    loop = fb.BOLoop(SQUARE, steps=10_000)
    loop.run(lambda params: (1 / step for step in range(1, 10_001)), 1)
    assert due == [313, 625, 1250, 2500, 5000]


def test_slow_starters_are_waited_for():
    def objective(params):
        return (bowl(params) + 2 * (1 - bowl(params)) * max(1 - step / 16, 0) for step in range(1, 21))

    def waits(seed):
        result = fb.minimize(objective, SQUARE, 10, steps=20, seed=seed)
        is_as_good = result.value < 2 * fb.minimize(bowl, SQUARE, 10, seed=seed, noisy=False).value + 1e-4
        return is_as_good and all(len(trial.curve) >= 10 for trial in result.trials[:-1] if bowl(trial.params) < 0.01)

    assert usually(waits)


@pytest.mark.parametrize("how", ["nan", "raise"])
def test_a_run_that_diverges_fails_and_keeps_its_curve(how):
    def objective(params):
        for step, value in enumerate(train(params), 1):
            if step == 12 and params["a"] < 0.35:
                yield np.nan if how == "nan" else 1 / 0
            yield value

    result = fb.minimize(objective, SQUARE, 8, steps=fb.Steps(20, nan="fail"), seed=0)
    failed = [trial for trial in result.trials if trial.state == "failed"]
    assert {(len(trial.curve), trial.value) for trial in failed} == {(11, None)}
    assert ("step 12" if how == "nan" else "ZeroDivision") in failed[0].reason
    assert steps_of(result) == 160


def test_a_generator_that_ends_by_itself_is_done_and_a_longer_one_is_cut():
    result = fb.minimize(lambda p: train(p, 3 if p["a"] > 0.5 else 99), SQUARE, 5, steps=20, seed=0)
    assert {len(trial.curve) for trial in result.trials if trial.state == "done"} == {3, 20}
    assert steps_of(result) == 100


def test_a_result_told_without_steps_counts_as_a_whole_run():
    loop = fb.BOLoop(SQUARE, steps=20, seed=0)
    loop.tell({"a": 0.5, "b": 0.5}, 0.1)
    assert steps_of(loop.run(train, 6)) == 100


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fb.minimize(train, SQUARE, 5), "steps=50"),
        (lambda: fb.minimize(partial(train, steps=3), SQUARE, 5, workers=2), "steps=50"),
        (lambda: fb.minimize(train, SQUARE, 5, steps=0), "at least 1"),
        (lambda: fb.minimize(train, SQUARE, 5, steps=10**7), "limit"),
        (lambda: fb.optimize(train, SQUARE, {"a": fb.Match([1, 2])}, 5, steps=9), "Drop `steps=`"),
        (lambda: fb.BOLoop(SQUARE, steps=9).update_goals({"a": fb.Match([1, 2])}), "Drop `steps=`"),
        (lambda: fb.Steps(5, keep="mean"), "keep cannot be"),
        (lambda: fb.Steps(5, nan="ignore"), "nan cannot be"),
        (lambda: fb.BOLoop(SQUARE, trial_directories=__file__), "is a file"),
        (lambda: fb.BOLoop(SQUARE).report(0, 1.0), "steps="),
        (lambda: fb.minimize(train, SQUARE, 5, steps=9, executor=ProcessPoolExecutor(1)), "cannot be told to stop"),
    ],
)
def test_what_cannot_work_is_refused_before_it_starts(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    ("objective", "steps", "words"), [(bowl, 9, "must yield"), (lambda p: train(p), None, "steps=50")]
)
def test_the_wrong_kind_of_objective_is_called_once(objective, steps, words):
    with pytest.raises(BrokenObjective, match=words) as caught:
        fb.minimize(objective, SQUARE, 5, steps=steps)
    assert len(caught.value.trials) == 1


def test_eight_workers_lose_no_report(tmp_path):
    def unequal(params):
        return train(params, 20 if params["b"] > 0.3 else 7)

    with ThreadPoolExecutor(8) as executor:
        fb.minimize(unequal, SQUARE, 20, steps=20, seed=0, executor=executor, storage=tmp_path / "s.db")
    study = fb.BOLoop.open(tmp_path / "s.db")
    assert steps_of(study) == 400
    assert all(trial.curve == list(unequal(trial.params))[: len(trial.curve)] for trial in study.trials)
    assert {trial.state for trial in study.trials} == {"done", "stopped"}


def test_local_workers_stop_their_generators(tmp_path):
    def objective(params):
        try:
            yield from train(params)
        finally:
            (tmp_path / str(params)).touch()

    result = fb.minimize(objective, SQUARE, 8, steps=20, seed=0, workers=2)
    check_the_record(result, train, 20)
    assert (steps_of(result), len(list(tmp_path.iterdir()))) == (160, len(result.trials))


def test_a_worker_that_crashes_mid_curve_keeps_its_steps():
    def objective(params):
        yield from (0.9, 0.8)
        if params["a"] < 0.5:
            os._exit(3)

    trials = fb.minimize(objective, SQUARE, 2, steps=6, seed=0, trial_timeout=60).trials
    assert [0.9, 0.8] in [trial.curve for trial in trials if trial.state == "failed"]


@pytest.mark.filterwarnings("ignore")
def test_on_dask():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(**options) as client:
        result = fb.minimize(train, SQUARE, 8, steps=20, seed=0, executor=client.get_executor())
    check_the_record(result, train, 20)
    assert steps_of(result) == 160


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_a_curve_survives_a_kill_and_the_next_run_completes_the_steps(python, ending):
    script = f"""
from tests.problems import train
calls = []
def objective(params):
    calls.append(params)
    for step, value in enumerate(train(params)):
        if (len(calls), step) == (2, 13):
            os.kill(os.getpid(), {int(ending)})
        yield value
fb.minimize(objective, SQUARE, 6, steps=20, seed=0, storage="s.db")
"""
    python(script, stderr=-3).wait()
    assert [len(trial.curve) for trial in fb.BOLoop.open("s.db").trials] == [20, 13]
    result = fb.minimize(train, SQUARE, 6, steps=20, storage="s.db")
    check_the_record(result, train, 20)
    assert (result.trials[1].state, steps_of(result)) == ("done", 120)


def test_a_stored_study_keeps_its_steps_and_others_see_them_arrive(tmp_path):
    path = tmp_path / "s.db"
    fb.minimize(bowl, SQUARE, 2, seed=0, storage=path)
    watcher, loop = fb.BOLoop.open(path), fb.BOLoop(SQUARE, storage=path, steps=20)
    loop.report(loop.ask(), 0.5)
    assert (watcher.trials[2].curve, watcher.steps) == ([0.5], 20)
    loop.exclude(2)
    assert loop.run(train, 7).trials == fb.BOLoop.open(path).trials == watcher.trials
    with pytest.raises(ValueError, match="`steps=20`, not 10"):
        fb.BOLoop.open(path, steps=10)
    loop.export_table(tmp_path / "t.csv")
    assert loop.import_table(tmp_path / "t.csv").known == loop.result().nfev


@pytest.mark.parametrize(
    "options", [{"strategy": name} for name in ("gp", "forest", "fit-based", "cross-entropy")] + [{"noisy": True}]
)
def test_other_strategies_and_noise_prune_too(options):
    def prunes(seed):
        result = fb.minimize(train, SQUARE, 6, steps=20, seed=seed, **options)
        assert steps_of(result) == 120
        return len(result.trials) > 7

    assert usually(prunes)


def test_steps_that_were_a_mistake_can_be_dropped_or_made_true(tmp_path):
    loop = fb.BOLoop(SQUARE, steps=20, storage=tmp_path / "s.db")
    with pytest.raises(BrokenObjective):
        loop.run(bowl, 3)
    assert fb.minimize(bowl, SQUARE, 3, storage=tmp_path / "s.db").nfev == 3
    assert steps_of(loop.run(train, 4)) == 20


def test_a_run_that_never_gets_past_its_first_step_gives_up():
    with pytest.raises(BrokenObjective, match="never reports a finite number") as caught:
        fb.minimize(lambda params: iter([np.nan]), SQUARE, 12, steps=1000, strategy="immediate")
    assert len(caught.value.trials) == 40


@pytest.mark.parametrize("threads", [False, True])
def test_waiting_for_the_run_is_not_a_trials_time(threads):
    def dawdle(trial):
        time.sleep(2.5 * (trial.number == 0))

    def objective(params):
        for value in train(params, 3 if params == first else 8):
            time.sleep(0.02)
            yield value

    first = fb.BOLoop(SQUARE, seed=0).ask().params
    with ThreadPoolExecutor(2) as executor:
        options = {"executor": executor if threads else None, "workers": 2, "trial_timeout": 2, "callback": dawdle}
        trials = fb.minimize(objective, SQUARE, 2, steps=8, seed=0, **options).trials
    assert "failed" not in {trial.state for trial in trials}


def test_a_partial_value_never_passes_for_a_final_one():
    loop, copy = (fb.BOLoop(SQUARE, steps=20, seed=0) for _ in range(2))
    loop.run(train, 8)
    stopped = loop.ask(fixed={"a": 1, "b": 0})  # the worst point
    all(loop.report(stopped, value) for value in train(stopped.params))
    value = stopped.value
    loop.exclude(stopped)
    assert loop.correct(stopped, value).state == "stopped"
    copy.import_table(loop.to_dataframe())
    assert copy.predict([stopped.params])[1] > 0.02
