import copy
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

import fbmco as fb
from fbmco.errors import BrokenObjective, StorageError
from fbmco.storage import MemoryStorage
from tests.problems import SQUARE, bowl, train


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reporting(params):
    trial = fb.current_trial()
    for value in train(params):
        if not trial.report(value):
            break


def resuming(params, steps=8, before_report=lambda trial, step: None):
    """Note each step in a checkpoint of its own, which continues the one before."""
    trial = fb.current_trial()
    done = (trial.directory / str(trial.step)).read_text() if trial.step else ""
    for step in range(trial.step + 1, steps + 1):
        (trial.directory / str(step)).write_text(done := f"{done}{step}")
        before_report(trial, step)
        if not trial.report(bowl(params) + 1 / step):
            break


def dying_once(trial, step):
    if (trial.number, step) == (0, 3) and not (trial.directory / "died").exists():
        (trial.directory / "died").touch()
        os.kill(os.getpid(), signal.SIGKILL)


def check_whole(trial):
    assert (trial.state, trial.curve) == ("done", list(train(trial.params, 8)))
    assert (trial.directory / "8").read_text() == "12345678"


def writing_its_number(params):
    trial = fb.current_trial()
    (trial.directory / "number").write_text(f"{trial.number} {trial.step}")
    return bowl(params)


def test_reporting_gives_the_trials_of_a_generator():
    assert (
        fb.minimize(reporting, SQUARE, 6, steps=20, seed=0).trials
        == fb.minimize(train, SQUARE, 6, steps=20, seed=0).trials
    )
    assert (fb.current_trial(), os.listdir()) == (None, [])


@pytest.mark.parametrize("kind", [None, ThreadPoolExecutor, ProcessPoolExecutor])
def test_without_steps_each_trial_has_a_number_and_a_directory(kind):
    executor = kind and kind(2)
    result = fb.minimize(writing_its_number, SQUARE, 4, executor=executor)
    if executor:
        executor.shutdown()
    assert [(trial.directory / "number").read_text() for trial in result.trials] == [f"{n} 0" for n in range(4)]
    assert result.trials[0].directory.parents[1] == Path("fbmco-trials").absolute()


def test_directories_lie_beside_the_file_or_where_they_are_told_and_are_never_shared(tmp_path):
    (tmp_path / "sub").mkdir()
    first = fb.minimize(writing_its_number, SQUARE, 1, storage="sub/s.db").trials[0].directory
    assert first.parent == tmp_path / "sub" / "s-trials"
    os.remove("sub/s.db")
    assert not os.listdir(fb.minimize(bowl, SQUARE, 1, storage="sub/s.db").trials[0].directory)
    fb.minimize(writing_its_number, SQUARE, 1, storage="t.db", trial_directories="runs")
    assert list(tmp_path.glob("runs/*/number")) == [fb.BOLoop.open("t.db").trials[0].directory / "number"]


def test_a_returned_result_counts_unless_the_run_was_pruned():
    def objective(params):
        reporting(params)
        return bowl(params) + 0.01

    trials = fb.minimize(objective, SQUARE, 6, steps=20, seed=0).trials
    assert {trial.state for trial in trials} == {"done", "stopped"}
    for trial in trials:
        expected = (bowl(trial.params) + 0.01, None) if trial.state == "done" else (trial.curve[-1], len(trial.curve))
        assert (trial.value, trial.best_step) == expected


def test_an_exception_that_answers_pruning_costs_nothing(caplog):
    def objective(params):
        reporting(params)
        if fb.current_trial().step < 20:
            raise StopIteration("told to")

    expected = fb.minimize(train, SQUARE, 4, steps=20, seed=0).trials
    assert fb.minimize(objective, SQUARE, 4, steps=20, seed=0).trials == expected
    assert "told to" in caplog.text


def test_late_and_surplus_reports_are_ignored_and_those_of_other_threads_count():
    handles = []

    def objective(params):
        handles.append(trial := fb.current_trial())
        with ThreadPoolExecutor(4) as threads:
            answers = list(threads.map(trial.report, [bowl(params)] * 30))
        assert sum(answers) == trial.step - 1

    result = fb.minimize(objective, SQUARE, 5, steps=20, seed=0)
    assert not any(handle.report(-1.0) for handle in handles)
    assert sum(len(trial.curve) for trial in result.trials) == 100
    assert {trial.state for trial in result.trials} == {"done", "stopped"}


def test_a_model_can_be_copied_and_saved_with_its_callback():
    def objective(params):
        trial = fb.current_trial()
        copy.deepcopy([trial])[0].report(1.0)
        saved = pickle.loads(pickle.dumps(trial))
        assert (saved.number, saved.step) == (0, 1)
        with pytest.raises(ValueError, match="one rank"):
            saved.report(0.0)
        trial.report(0.5)

    assert fb.minimize(objective, SQUARE, 1, steps=2).trials[0].curve == [1.0, 0.5]


@pytest.mark.parametrize(
    ("value", "options", "words"),
    [(1.0, {}, "no steps to report"), ({"loss": 1.0}, {"steps": 5}, "give goals"), ("0.3", {"steps": 5}, "one number")],
)
def test_a_report_that_cannot_be_read_says_why(value, options, words):
    with pytest.raises(BrokenObjective, match=words):
        fb.minimize(lambda params: fb.current_trial().report(value), SQUARE, 9, **options)


def test_a_storage_error_is_the_runs_and_not_the_trials(monkeypatch):
    append = MemoryStorage.append

    def full(storage, transaction, after):
        if transaction.steps:
            raise StorageError("the disk is full")
        return append(storage, transaction, after)

    monkeypatch.setattr(MemoryStorage, "append", full)
    loop = fb.BOLoop(SQUARE, steps=20)
    with pytest.raises(StorageError):
        loop.run(reporting, 3)
    assert [trial.state for trial in loop.trials] == ["pending"]


def test_a_killed_run_resumes_from_the_checkpoint_of_its_last_report(python):
    script = """
from tests.pruning.test_running_trial import resuming, dying_once
fb.minimize(lambda params: resuming(params, 8, dying_once), SQUARE, 2, steps=8, storage="s.db")
"""
    assert python(script).wait() == -signal.SIGKILL
    assert len(fb.BOLoop.open("s.db").trials[0].curve) == 2
    result = fb.minimize(resuming, SQUARE, 2, steps=8, storage="s.db")
    check_whole(result.trials[0])
    assert sum(len(trial.curve) for trial in result.trials) == 16


def interrupt(trial, step):
    if step == 4:
        raise KeyboardInterrupt


def test_a_curve_starts_again_if_the_objective_does_not_read_its_step():
    with pytest.raises(KeyboardInterrupt):
        fb.minimize(lambda params: resuming(params, 8, interrupt), SQUARE, 1, steps=8, storage="s.db")
    watcher = fb.BOLoop.open("s.db")
    assert (watcher.trials[0].state, len(watcher.trials[0].curve)) == ("pending", 3)
    result = fb.minimize(lambda params: iter(range(8, 0, -1)), SQUARE, 1, steps=8, storage="s.db")
    assert result.trials == watcher.trials == fb.BOLoop.open("s.db").trials
    assert [trial.curve for trial in result.trials] == [[8, 7, 6, 5, 4, 3, 2, 1]]


def test_ctrl_c_without_storage_keeps_the_steps_so_far():
    result = fb.minimize(lambda params: resuming(params, 8, interrupt), SQUARE, 1, steps=fb.Steps(8, keep="best"))
    assert (result.stop_reason, result.trials[0].state, len(result.trials[0].curve)) == ("interrupted", "stopped", 3)


def test_a_local_worker_that_is_killed_resumes_only_while_it_gets_further():
    def dying(trial, step):
        dying_once(trial, step)
        if (trial.number, step) == (1, 2):
            os._exit(3)

    trials = fb.minimize(lambda params: resuming(params, 8, dying), SQUARE, 2, steps=8, trial_timeout=60).trials
    check_whole(trials[0])
    assert (trials[1].state, len(trials[1].curve)) == ("failed", 1)


@pytest.mark.filterwarnings("ignore")
def test_a_trial_outlives_its_dask_worker_and_reports_from_any_thread():
    def in_a_thread(params):
        thread = threading.Thread(target=fb.current_trial().report, args=[0.5])
        thread.start()
        thread.join()

    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        options = {"steps": 8, "executor": client.get_executor()}
        (trial,) = fb.minimize(lambda params: resuming(params, 8, dying_once), SQUARE, 1, **options).trials
        assert fb.minimize(in_a_thread, SQUARE, 1, **options).value == 0.5
    check_whole(trial)


def test_the_wall_time_stops_a_run_at_its_next_step(monkeypatch):
    def slow(params):
        for value in train(params, 100):
            clock.append(clock[-1] + 10)
            yield value

    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[-1])
    result = fb.minimize(slow, SQUARE, 5, steps=fb.Steps(100, keep="best"), stop=fb.WallTime(25))
    assert (result.stop_reason, [(t.reason, len(t.curve)) for t in result.trials]) == (
        "time",
        [("the time ran out", 3)],
    )


PROGRAM = """
import json, os, pathlib, sys
a, folder, step, number = float(sys.argv[1]), pathlib.Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4]
assert [os.environ[f"FBMCO_TRIAL_{name}"] for name in ("DIRECTORY", "STEP", "NUMBER")] == sys.argv[2:5]
assert sys.argv[5] == "{trial.other}"
(folder / f"from {step}").touch()
for step in range(step + 1, 5):
    print("value: soon")
    print("value:", json.dumps({"loss": a + 1 / step} | ({"size": 2} if step == 1 else {})))
    if (number, step) == ("0", 2):
        os.kill(os.getpid(), 9)
__import__("time").sleep(0.2)
(folder / "model").touch()
"""


def test_a_program_gets_its_trial_resumes_and_prints_metrics(command):
    Path("train.py").write_text(PROGRAM)
    Path("space.toml").write_text('[a]\ntype = "real"\nlow = 0\nhigh = 1')
    command("init s.db --space space.toml --goal loss:minimize --goal 'size:<=3' --steps 4,keep=best")
    assert "--steps 4,keep=best,nan=skip" in command("show s.db")
    line = "train.py {a} {trial.directory} {trial.step} {trial.number} {trial.other}"
    command(f"run s.db --budget 2 -- {sys.executable} {line}")
    first, second = fb.BOLoop.open("s.db").trials
    assert first.curves == {"loss": [first.params["a"] + 1 / step for step in range(1, 5)], "size": [2] * 4}
    assert sorted(os.listdir(first.directory)) == ["from 0", "from 2", "model"]
    assert sorted(os.listdir(second.directory)) == ["from 0", "model"]
    assert "5,keep=best" in command("update s.db --steps 8,kept=last", status=1)


def test_a_program_that_keeps_no_files_leaves_only_its_log(command):
    fb.BOLoop(SQUARE, storage="s.db")
    command("run s.db --budget 1 -- echo {trial.number}")
    (trial,) = fb.BOLoop.open("s.db").trials
    assert (os.listdir("s-trials"), trial.value) == ([trial.log.name], 0)
