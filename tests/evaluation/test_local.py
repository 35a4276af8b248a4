"""Local workers."""

import contextlib
import logging
import math
import os
import re
import signal
import subprocess
import sys
import threading
import time
import types

import joblib
import numpy as np
import psutil
import pytest
import threadpoolctl

import fbmco as fb
from fbmco.errors import BrokenObjective, NoResult
from fbmco.evaluation import local_pool
from tests.problems import SQUARE, bowl
from tests.processes import eventually, gone


@pytest.mark.parametrize(
    ("send", "number", "workers"),
    [(os.killpg, signal.SIGINT, 2), (os.kill, signal.SIGKILL, 2), (os.killpg, signal.SIGTERM, 1)],
)
def test_ctrl_c_or_a_kill_leaves_the_results_and_no_orphans(send, number, workers, python):
    process = python(f"""
import ctypes, subprocess
def objective(params):
    if len(fb.BOLoop.open("s.db").trials) > 4:
        subprocess.Popen(["sleep", "600"], start_new_session=True)
        libc = ctypes.PyDLL(None)  # its calls hold the GIL
        libc.write(1, b"stuck\\n", 6), libc.sleep(600)
    return bowl(params)
fb.minimize(objective, SQUARE, 9, seed=0, storage="s.db", workers={workers}, trial_timeout=600)
""")
    for _ in range(workers):
        process.stdout.readline()
    tree = psutil.Process(process.pid).children(recursive=True)
    send(process.pid, number)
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
        fb.minimize(lambda params: params["typo"], SQUARE, 50, trial_timeout=math.inf)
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


def test_an_objective_can_start_processes_as_in_a_script(run_script):
    printed = run_script("""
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

def main():
    import cloudpickle, fbmco as fb
    (trial,) = fb.minimize(objective, {"a": fb.Real(0, 1)}, 1, workers=2).trials
    assert trial.value == objective(trial.params)
    assert not cloudpickle.list_registry_pickle_by_value()

if __name__ == "__main__":
    main()
    multiprocessing.set_start_method("spawn", force=True)
    main()
    caller = multiprocessing.Process(target=main)
    caller.start(), caller.join()
    sys.exit(caller.exitcode)
""")
    contexts = printed.split()
    assert len(contexts) == 6
    assert contexts[::2] == contexts[1::2]  # in a worker, and in the script


def test_a_script_without_the_guard_that_its_objective_needs_is_told_so(run_script):
    printed = run_script("""
import multiprocessing
import fbmco as fb

def objective(params):
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # it replaces each process that fails to start
        return pool.apply(abs, (1,))

loop = fb.BOLoop([(0, 1)])
try:
    loop.run(objective, 1, workers=2)
except fb.FbmcoError as error:
    print(__name__, [trial.state for trial in loop.trials], error)
""")
    *children, parent = sorted(printed.splitlines(), reverse=True)
    assert all(line.startswith("__mp_main__ [] ") for line in children)
    assert re.match(r"""__main__ \['pending'\] .* under `if __name__ == "__main__":`""", parent)


def test_an_objective_can_use_a_data_loader_and_joblib():
    def objective(params):
        import torch

        batches = torch.utils.data.DataLoader(range(4), num_workers=1)
        return float(sum(batches)) + sum(joblib.Parallel(2)(joblib.delayed(abs)(-n) for n in range(3)))

    assert fb.minimize(objective, SQUARE, 1, workers=2).value == 9


@pytest.mark.parametrize("times_out", [True, False])
def test_no_process_or_shared_memory_outlives_a_timeout_or_the_run(times_out, tmp_path, monkeypatch):
    mapped, late = tmp_path / "mapped", tmp_path / "late"

    def hang(array):
        assert os.path.exists(array.filename)
        late.touch()
        time.sleep(600)

    def objective(params):
        for prefix in ("", "setsid", "env -i"):
            subprocess.run(f"{prefix} sleep 600 & echo $! >> {tmp_path / 'pids'}", shell=True, check=True)
        if times_out:
            joblib.Parallel(2, temp_folder=mapped, max_nbytes=0)([joblib.delayed(hang)(np.ones(9))])
        return 0

    mapped.mkdir()
    clock = types.SimpleNamespace(monotonic=lambda: time.monotonic() + 600 * late.exists(), sleep=time.sleep)
    monkeypatch.setattr(local_pool, "time", clock)
    with pytest.raises(NoResult, match="timed out") if times_out else contextlib.nullcontext():
        fb.minimize(objective, SQUARE, 1, trial_timeout=600)
    pids = (tmp_path / "pids").read_text().split()
    assert [gone(pid) for pid in pids] == [True] * 3
    assert not list(mapped.iterdir())


def test_a_worker_obeys_omp_num_threads_and_lets_its_threads_finish(tmp_path, monkeypatch, caplog):
    def save():
        eventually((tmp_path / "waiting").exists)
        (tmp_path / "checkpoint").touch()

    def objective(params):
        threading.Thread(target=save).start()
        return min(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    monkeypatch.delenv("MKL_NUM_THREADS")
    monkeypatch.setattr(local_pool, "_QUIET_PERIOD", 0)
    monkeypatch.setattr(logging.getLogger("fbmco"), "filters", [lambda _: (tmp_path / "waiting").touch() or True])
    result = fb.minimize(objective, SQUARE, 1, workers=1000)  # one starts, and its share is a single core
    assert result.value >= min(2, joblib.cpu_count())
    assert (tmp_path / "checkpoint").exists()
    assert [message[:13] for message in caplog.messages] == ["Waiting up to"]


def test_a_slow_thread_is_left_to_save(monkeypatch, caplog, tmp_path):
    def objective(params):
        threading.Thread(target=lambda: eventually(returned.exists) and saved.touch()).start()
        return 1.0

    returned, saved = tmp_path / "returned", tmp_path / "saved"

    monkeypatch.setattr(local_pool, "_QUIET_PERIOD", 0)
    monkeypatch.setattr(local_pool, "_GRACE_PERIOD", 0)
    fb.minimize(objective, SQUARE, 1, workers=2)
    assert "will wait for them" in caplog.text
    returned.touch()
    assert eventually(saved.exists)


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
