"""Local workers."""

import contextlib
import math
import os
import re
import signal
import subprocess
import sys
import threading
import time
import types

import numpy as np
import psutil
import pytest

import fbmco as fb
from fbmco.errors import BrokenObjective, NoResult
from tests.problems import SQUARE, bowl
from tests.processes import eventually, gone


@pytest.mark.parametrize("stop", [lambda pid: os.killpg(pid, signal.SIGINT), lambda pid: os.kill(pid, signal.SIGKILL)])
def test_ctrl_c_or_a_kill_leaves_the_results_and_no_orphans(stop, python):
    process = python("""
import subprocess
def objective(params):
    if len(fb.BOLoop.open("s.db").trials) > 4:
        child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        os.write(1, b"stuck\\n"), child.wait()
    return bowl(params)
fb.minimize(objective, SQUARE, 9, seed=0, storage="s.db", workers=2)
""")
    process.stdout.readline(), process.stdout.readline()
    tree = psutil.Process(process.pid).children(recursive=True)
    stop(process.pid)
    assert process.wait(60) != 0
    assert eventually(lambda: all(gone(member.pid) for member in tree))
    loop = fb.BOLoop.open("s.db")
    assert loop.result().nfev >= 3
    assert len(loop.run(bowl, 9).trials) == 9


def test_a_free_worker_goes_on_while_another_is_busy(tmp_path):
    def objective(params):
        try:
            (tmp_path / "first").touch(exist_ok=False)
        except FileExistsError:
            (tmp_path / str(params["a"])).touch()
        else:
            while len(list(tmp_path.iterdir())) < 8:
                time.sleep(0.02)
        return os.getpid()

    trials = fb.minimize(objective, SQUARE, 8, seed=0, workers=2, trial_timeout=120).trials
    values = [trial.value for trial in trials]
    assert sorted(map(values.count, set(values))) == [1, 7]
    assert all(gone(pid) for pid in values)


def test_a_crash_and_a_hang_cost_one_trial_each(tmp_path):
    first, second = (trial.params for trial in fb.BOLoop(SQUARE, seed=0).ask_batch(2))

    def objective(params):
        if params == first:
            os.kill(os.getpid(), signal.SIGKILL)
        if params == second:
            child = subprocess.Popen(["sleep", "600"])
            (tmp_path / "pids").write_text(f"{os.getpid()} {child.pid}")
            child.wait()
        return params["a"]

    trials = fb.minimize(objective, SQUARE, 7, seed=0, workers=2, trial_timeout=3).trials
    assert [trial.state for trial in trials] == ["failed"] * 2 + ["done"] * 5
    assert ("crashed: killed by SIGKILL" in trials[0].reason, trials[1].reason) == (True, "timed out after 3 s")
    assert eventually(lambda: all(map(gone, (tmp_path / "pids").read_text().split())))


def test_a_broken_objective_in_a_worker_shows_its_traceback():
    with pytest.raises(BrokenObjective) as caught:
        fb.minimize(lambda params: params["typo"], SQUARE, 50, workers=2)
    assert re.search(r"in <lambda>\n.*KeyError: 'typo'", str(caught.value.__cause__), re.DOTALL)


def test_an_objective_that_cannot_be_pickled_is_refused():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="ThreadPoolExecutor"):
        fb.minimize(lambda params: lock.locked(), SQUARE, 5, workers=2)


def test_a_worker_keeps_what_the_objective_caches():
    cache = []

    def objective(params):
        if cache and len(cache) < 2:
            cache.append(np.ones(50_000_000))
            time.sleep(1.2)
        cache[:] = cache or [os.getpid()]
        return cache[0]

    trials = fb.minimize(objective, SQUARE, 5, trial_timeout=60).trials
    assert [trial.value for trial in trials] == [trials[0].value] * 5


@pytest.mark.parametrize("method", [None, "spawn"])
def test_an_objective_can_start_processes_as_in_a_script(method, python):
    process = python(f"""
import multiprocessing, pickle
from concurrent.futures import ProcessPoolExecutor

class Model:
    weight = 3

def tripled(number):
    return pickle.loads(pickle.dumps(Model())).weight * number

def objective(params):
    child = multiprocessing.Process(target=print, args=(type(multiprocessing.get_context()).__name__,))
    child.start(), child.join()
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(tripled, params["a"]).result()

if __name__ == "__main__":
    multiprocessing.set_start_method({method!r})
    (trial,) = fb.minimize(objective, SQUARE, 1, workers=2).trials
    assert trial.value == objective(trial.params)
""")
    in_worker, in_script = process.communicate()[0].split()
    assert (process.returncode, in_worker) == (0, in_script)


def test_an_objective_can_use_a_data_loader_and_joblib(python):
    process = python("""
def objective(params):
    import joblib, torch
    batches = torch.utils.data.DataLoader(range(4), num_workers=1)
    return float(sum(batches)) + sum(joblib.Parallel(2)(joblib.delayed(abs)(-n) for n in range(3)))
print(fb.minimize(objective, SQUARE, 1, workers=2).value)
""")
    assert process.communicate()[0] == "9.0\n"


@pytest.mark.parametrize("timeout", [1, 600])
def test_no_process_outlives_a_timeout_or_the_run(timeout, tmp_path):
    def objective(params):
        for prefix in ("", "setsid", "env -i"):
            subprocess.run(f"{prefix} sleep 600 & echo $! >> {tmp_path / 'pids'}", shell=True, check=True)
        time.sleep(600 * (timeout == 1))
        return 0

    with contextlib.suppress(NoResult):
        fb.minimize(objective, SQUARE, 1, trial_timeout=timeout)
    pids = (tmp_path / "pids").read_text().split()
    assert [gone(pid) for pid in pids] == [True] * 3


def test_a_worker_that_dies_while_idle_costs_no_trial():
    def kill_the_worker(trial):
        os.kill(int(trial.value), signal.SIGKILL)

    trials = fb.minimize(lambda p: os.getpid(), SQUARE, 2, trial_timeout=math.inf, callback=kill_the_worker).trials
    assert [trial.state for trial in trials] == ["done"] * 2


def test_an_objective_that_a_worker_cannot_load_stops_the_run_at_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "made_up", module := types.ModuleType("made_up"))
    exec("def objective(params): return 0", vars(module))
    loop = fb.BOLoop(SQUARE)
    with pytest.raises(fb.FbmcoError, match=r"could not load.*made_up"):
        loop.run(module.objective, 20, trial_timeout=60)
    assert loop.run(bowl, 2).nfev == len(loop.trials)


def test_a_scripts_cached_functions_and_choices_work_as_in_process(python):
    process = python("""
import functools

@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

def relu(x): ...
def tanh(x): ...
special = object()

def objective(params):
    return {relu: 1, tanh: 2}[params["f"]] + 10 * (params["c"][0] is special) + fibonacci(60) - fibonacci(60)

space = {"f": fb.Categorical([relu, tanh]), "c": fb.Categorical([[special], [None]])}
print(sorted(trial.value for trial in fb.minimize(objective, space, 4, trial_timeout=60).trials))
""")
    assert process.communicate()[0] == "[1.0, 2.0, 11.0, 12.0]\n"
