"""The user's executors."""

import os
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest

import fbmco as fb
from tests.problems import SQUARE, bowl


def test_an_executor_is_kept_full_and_left_open():
    together = threading.Barrier(3, timeout=60)
    with ThreadPoolExecutor(3) as executor:
        result = fb.minimize(lambda p: together.wait() * 0 + bowl(p), SQUARE, 9, executor=executor)
        assert [trial.state for trial in result.trials] == ["done"] * 9
        assert executor.submit(abs, -1).result() == 1


def test_a_result_that_comes_after_its_timeout_is_accepted():
    given_up, late = threading.Event(), []

    def objective(params):
        if not late:
            late.append(params)
            given_up.wait(60)
        return bowl(params)

    loop = fb.BOLoop(SQUARE, seed=0)
    with ThreadPoolExecutor(1) as executor:
        loop.run(objective, 6, executor=executor, trial_timeout=1, callback=lambda trial: given_up.set())
    assert loop.trials[0].value == bowl(late[0])
    assert "timed out" in loop.trials[0].corrections[0].reason


def test_a_broken_executor_leaves_its_trials_for_the_next_run():
    loop = fb.BOLoop([(1, 2)], seed=0)
    with ProcessPoolExecutor(1, get_context("spawn"), os._exit, (1,)) as executor, pytest.raises(fb.FbmcoError):
        loop.run(sum, 4, executor=executor)
    assert [trial.state for trial in loop.run(sum, 4).trials] == ["done"] * 4


def test_dask_survives_a_worker_that_is_killed_mid_run(python):
    process = python("""
from dask.distributed import Client, LocalCluster

def objective(params):
    if params["a"] > 0.5 and not os.path.exists("killed"):
        open("killed", "w").close()
        os.kill(os.getpid(), 9)
    return time.time()

options = dict(host="127.0.0.1", dashboard_address=None, n_workers=2, threads_per_worker=1, silence_logs=50)
if __name__ == "__main__":
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        options = dict(seed=0, executor=client.get_executor(), replicate=fb.Replicate(each=2))
        result = fb.minimize(objective, SQUARE, 12, **options)
    print(len({trial.value for trial in result.trials if trial.state == "done"}))
""")
    assert process.communicate(timeout=240)[0] == "12\n"
    assert Path("killed").exists()


def test_an_executor_that_hangs_whole_does_not_burn_the_budget():
    release, loop = threading.Event(), fb.BOLoop(SQUARE)
    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(fb.FbmcoError, match="hangs"):
            loop.run(lambda params: release.wait(60), 9, executor=executor, trial_timeout=0.1)
        release.set()
    assert len(loop.trials) == 1


@pytest.mark.parametrize(("threads", "options", "in_flight"), [(1, "", 3), (3, "resources={'GPU': 1}", None)])
def test_on_dask_time_counts_from_the_start_and_a_late_result_is_kept(threads, options, in_flight, python):
    process = python(f"""
from dask.distributed import Client, LocalCluster

def objective(params):
    if not os.path.exists("slow"):
        open("slow", "w").close()
        time.sleep(3)
    return bowl(params)

# Without the files that announce a start, as on another machine.
os.path.exists = lambda path, exists=os.path.exists: "fbmco-" not in str(path) and exists(path)
options = dict(host="127.0.0.1", dashboard_address=None, protocol="tcp", processes=False, resources=dict(GPU=1))
with LocalCluster(n_workers=1, threads_per_worker={threads}, **options) as cluster, Client(cluster) as client:
    executor = client.get_executor({options})
    trials = fb.minimize(objective, SQUARE, 8, executor=executor, workers={in_flight}, trial_timeout=1).trials
print(sum(trial.state == "done" for trial in trials), sum(bool(trial.corrections) for trial in trials))
""")
    assert process.communicate(timeout=240)[0] == "8 1\n"


def test_time_in_a_process_pools_queue_or_start_up_is_not_the_trials():
    with ProcessPoolExecutor(1, get_context("spawn"), time.sleep, (1.5,)) as executor:
        trials = fb.minimize(sum, [(0, 1)], 4, executor=executor, workers=4, trial_timeout=1).trials
    assert [(trial.state, trial.corrections) for trial in trials] == [("done", ())] * 4


def test_an_executor_that_gives_no_sign_of_a_start_still_times_out():
    class Silent(Executor):
        def submit(self, *_):
            return Future()

    with pytest.raises(fb.FbmcoError, match="timed out"):
        fb.minimize(bowl, SQUARE, 1, executor=Silent(), trial_timeout=0.05)


def test_an_objective_that_cannot_be_pickled_stops_the_run_at_once():
    loop = fb.BOLoop(SQUARE)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor, pytest.raises(ValueError, match="cannot pickle"):
        loop.run(lambda params: 0, 20, executor=executor)
    assert [trial.state for trial in loop.run(bowl, 2).trials] == ["done"] * 2


def test_dask_too_names_an_objective_that_cannot_be_pickled(python):
    process = python("""
import threading
from dask.distributed import Client
lock = threading.Lock()
with Client(processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None, silence_logs=50) as client:
    try:
        fb.minimize(lambda params: lock.locked(), SQUARE, 20, executor=client.get_executor())
    except fb.FbmcoError as error:
        print(error)
""")
    assert "cannot pickle the objective" in process.communicate(timeout=240)[0]


def test_quick_failures_beside_slow_successes_are_no_broken_objective():
    failures, enough = [], threading.Event()

    def objective(params):
        if params["a"] > 0.2:
            raise RuntimeError("out of memory")
        enough.wait(60)
        return bowl(params)

    def count(trial):
        failures.append(trial)
        if len(failures) == 8:
            enough.set()

    with ThreadPoolExecutor(8) as executor:
        result = fb.minimize(
            objective, SQUARE, 16, seed=0, executor=executor, callback=count, design=fb.space.Sobol(16)
        )
    assert [trial.state for trial in failures[:8]] == ["failed"] * 8
    assert result.nfev == len(result.trials) == 16
