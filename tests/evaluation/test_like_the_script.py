"""What a worker shares with its script, its GPU, and the logs of what it prints."""

import logging
import multiprocessing
import os
import pty
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sklearn

import fbmco as fb
from fbmco._utils import tee
from fbmco.errors import InvalidValue
from tests.problems import SQUARE

PRINTING = """
import ctypes, subprocess
def objective(params):
    number = fb.current_trial().number
    print("python", number)
    print("error", number, file=sys.stderr)
    subprocess.run(["echo", "child", str(number)])
    ctypes.PyDLL(None).puts(b"c " + b"." * 200_000)  # more than a pipe holds, and without releasing the GIL
    return 1.0
"""


@pytest.mark.parametrize("options", ["", "workers=2"])
def test_each_trial_has_its_own_log_and_nothing_is_swallowed(options, python):
    job = python(f"{PRINTING}fb.minimize(objective, SQUARE, 3, storage='s.db', {options})", stderr=subprocess.PIPE)
    output, errors = job.communicate()
    assert [*map(output.count, ["python", "child", "."]), errors.count("error")] == [3, 3, 600_000, 3]
    for trial in fb.BOLoop.open("s.db").trials:
        text = trial.log.read_text()
        assert [text.count(f"{kind} {trial.number}") for kind in ("python", "error", "child")] == [1, 1, 1]
        assert (text.count("python"), text.count(".")) == (1, 200_000)


def test_a_trial_that_crashes_keeps_its_last_words_and_its_attributes():
    def objective(params):
        fb.current_trial().attrs["run"] = "url"
        print("about to end")
        return fb.current_trial().number or os._exit(3)

    crashed = fb.minimize(objective, SQUARE, 2, trial_timeout=600).trials[0]
    assert (crashed.state, crashed.attrs, crashed.log.read_text()) == ("failed", {"run": "url"}, "about to end\n")


def test_streams_like_a_notebooks_are_copied_and_a_study_in_memory_leaves_no_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stdout = sys.stdout
    first, second = fb.minimize(lambda _: fb.current_trial().number or print("hello") or 2, SQUARE, 2).trials
    assert (first.log.read_text(), second.log, capsys.readouterr().out) == ("hello\n", None, "hello\n")
    assert (sys.stdout, list(tmp_path.iterdir())) == (stdout, [])


def test_on_a_terminal_the_objective_still_has_one_and_a_debugger_works(tmp_path):
    code = """
import fbmco as fb, sys
def objective(params):
    secret = 6 * 7 * sys.stdout.isatty()
    breakpoint()
    return 1.0
fb.minimize(objective, [(0, 1)], 1, storage="s.db")
"""
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, cwd=tmp_path) as job:
        shown = b""
        for count, line in enumerate([b"p secret\n", b"c\n"], 1):
            while shown.count(b"(Pdb)") < count:
                shown += os.read(ours, 4096)
            os.write(ours, line)
    os.close(ours), os.close(theirs)
    assert (job.returncode, b"42" in shown) == (0, True)


def test_a_long_log_keeps_its_start_and_its_end(tmp_path):
    for number in range(25):
        tee.append(str(tmp_path / "log"), f"<{number}>".encode().ljust(1_000_000))
    text = (tmp_path / "log").read_text()
    assert (len(text) <= 10_000_000, "<0>" in text, "<9>" in text, "<24>" in text) == (True, True, False, True)


def test_a_worker_keeps_its_slot_and_its_gpu_among_those_of_the_scheduler(monkeypatch):
    def objective(params):
        trial = fb.current_trial()
        trial.attrs.update(slot=trial.worker, gpu=os.environ["CUDA_VISIBLE_DEVICES"])
        return params["x"] if trial.number != 1 else os._exit(1)

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,GPU-b1,5")
    trials = fb.minimize(objective, {"x": fb.Real(0, 1)}, 6, devices=[1, 2]).trials
    assert {tuple(trial.attrs.values()) for trial in trials} == {(0, "GPU-b1"), (1, "5")}
    faults = [({"devices": [3]}, "no device 3"), ({"devices": 2}, "list"), ({"devices": [0], "workers": 2}, "Drop")]
    for options, message in [*faults, ({"devices": [0], "executor": ThreadPoolExecutor()}, "GPUs already")]:
        with pytest.raises(InvalidValue, match=message):
            fb.minimize(objective, SQUARE, 2, **options)


def test_a_worker_has_the_scripts_logging_sklearn_settings_and_manager(caplog):
    with multiprocessing.get_context("spawn").Manager() as manager, sklearn.config_context(transform_output="pandas"):
        queue = manager.Queue()

        def objective(params):
            logging.getLogger("train").debug("unwanted")
            logging.getLogger("train").info("loss %s", 0.5, extra={"model": lambda: None})
            queue.put(sklearn.get_config()["transform_output"])
            return 1.0

        with caplog.at_level(logging.INFO):
            (trial,) = fb.minimize(objective, SQUARE, 1, trial_timeout=600).trials
        assert queue.get_nowait() == "pandas"
    assert (caplog.messages, trial.log.read_text()) == (["loss 0.5"], "INFO:train:loss 0.5\n")


def test_workers_draw_their_own_numbers_also_from_a_modules_generator(tmp_path, monkeypatch):
    (tmp_path / "seeded_model.py").write_text("import random\nrng = random.Random(0)\ndef draw(): return rng.random()")
    monkeypatch.syspath_prepend(tmp_path)
    from seeded_model import draw

    rng = np.random.default_rng(0)
    goals = {"own": fb.Minimize(), "imported": fb.Limit(upper=2), "child": fb.Limit(upper=2)}

    def objective(params):
        return {"own": rng.random(), "imported": draw(), "child": rng.spawn(1)[0].random()}

    trials = fb.optimize(objective, SQUARE, goals, 4, workers=2).trials
    assert [len({trial.metrics[name] for trial in trials}) for name in goals] == [4, 4, 4]
