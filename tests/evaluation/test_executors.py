"""The user's executors."""

import os
import random
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from joblib.externals import loky
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import Ridge

import fbmco as fb
from tests.problems import SQUARE, bowl
from tests.processes import eventually

# Even with no dashboard the scheduler takes a fixed port, and warns if another test has it.
ANY_PORT = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@contextmanager
def dask_client(threads, workers=1):
    options = {"host": "127.0.0.1", "protocol": "tcp", "resources": {"GPU": 1}, **ANY_PORT}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=threads, processes=False, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def dask_executor():
    with dask_client(1) as client:
        yield client.get_executor()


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


def test_dask_survives_a_worker_that_is_killed_mid_run_and_names_a_module_that_workers_lack(run_script):
    printed = run_script(f"""
import time

def objective(params):
    if params["a"] > 0.5 and not os.path.exists("killed"):
        open("killed", "w").close()
        os.kill(os.getpid(), 9)
    return time.time()

options = dict(host="127.0.0.1", n_workers=2, threads_per_worker=1, silence_logs=50, **{ANY_PORT})
if __name__ == "__main__":
    import fbmco as fb
    from dask.distributed import Client, LocalCluster
    from tests.problems import SQUARE

    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with open("only_here.py", "w") as file:
            file.write("def objective(params): return 0")
        import only_here
        os.remove("only_here.py")
        pids, loop = client.run(os.getpid), fb.BOLoop(SQUARE, seed=0, replicate=fb.Replicate(each=2))
        try:
            loop.run(only_here.objective, 12, executor=client.get_executor(), workers=1)
        except fb.FbmcoError as error:
            print(error)
        assert client.run(os.getpid) == pids
        result = loop.run(objective, 12, executor=client.get_executor())
    print(len(set(trial.value for trial in result.trials if trial.state == "done")))
""")
    error, distinct_values = printed.splitlines()
    assert "workers cannot import what the objective needs: No module named 'only_here'" in error
    assert distinct_values == "12"
    assert Path("killed").exists()


def test_an_executor_that_hangs_whole_does_not_burn_the_budget():
    release, loop = threading.Event(), fb.BOLoop(SQUARE)
    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(fb.FbmcoError, match="hangs"):
            loop.run(lambda params: release.wait(60), 9, executor=executor, trial_timeout=0.1)
        release.set()
    assert len(loop.trials) == 1


@pytest.mark.parametrize(("threads", "options", "in_flight"), [(1, {}, 3), (3, {"resources": {"GPU": 1}}, None)])
def test_on_dask_time_counts_from_the_start_and_a_late_result_is_kept(
    threads, options, in_flight, tmp_path, monkeypatch
):
    def objective(params):
        if not (tmp_path / "slow").exists():
            (tmp_path / "slow").touch()
            eventually((tmp_path / "given_up").exists)
            time.sleep(0.5)  # so that the tasks behind it have queued for longer than the timeout
        return bowl(params)

    def give_up(trial):
        (tmp_path / "given_up").touch()

    # Without the files that announce a start, as on another machine.
    monkeypatch.setattr(os.path, "exists", lambda path, real=os.path.exists: "fbmco-" not in str(path) and real(path))
    with dask_client(threads) as client:
        executor = client.get_executor(**options)
        result = fb.minimize(
            objective, SQUARE, 8, executor=executor, workers=in_flight, trial_timeout=1, callback=give_up
        )
    assert [trial.state for trial in result.trials] == ["done"] * 8
    assert sum(bool(trial.corrections) for trial in result.trials) == 1


def test_time_in_an_executors_queue_or_start_up_is_not_the_trials():
    def run(executor):
        trials = fb.minimize(sum, [(0, 1)], 4, executor=executor, workers=4, trial_timeout=1).trials
        return [(trial.state, trial.corrections) for trial in trials]

    slow = {"initializer": time.sleep, "initargs": (1.5,)}
    with (
        ProcessPoolExecutor(1, get_context("spawn"), **slow) as processes,
        loky.ProcessPoolExecutor(1, **slow) as loky_processes,
        ThreadPoolExecutor(1, **slow) as threads,
        dask_client(1, workers=0) as client,
        ThreadPoolExecutor(4) as side_by_side,
    ):
        results = side_by_side.map(run, [processes, loky_processes, threads, client.get_executor()])
        time.sleep(1.5)
        client.cluster.scale(1)
        assert list(results) == [[("done", ())] * 4] * 4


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


def test_dask_too_names_an_objective_that_cannot_be_pickled(dask_executor):
    lock = threading.Lock()
    with pytest.raises(fb.FbmcoError, match="cannot pickle the objective"):
        fb.minimize(lambda params: lock.locked(), SQUARE, 20, executor=dask_executor)


@pytest.mark.parametrize("draw", [np.random.default_rng(0).normal, random.Random(0).random, stats.norm().rvs])
def test_copies_of_a_generator_draw_different_numbers(draw, dask_executor):
    result = fb.minimize(lambda params: draw(), SQUARE, 4, executor=dask_executor)
    assert len({trial.value for trial in result.trials}) == 4


def test_a_generator_that_is_shared_or_an_estimators_is_left_alone(dask_executor):
    class Immediate(Executor):
        def submit(self, function, *arguments):
            future = Future()
            future.set_result(function(*arguments))
            return future

    rng, model = np.random.default_rng(0), Ridge(random_state=np.random.RandomState(0))
    result = fb.minimize(lambda params: rng.normal(), SQUARE, 2, executor=Immediate())
    assert sorted(trial.value for trial in result.trials) == sorted(np.random.default_rng(0).normal(size=2))
    result = fb.minimize(lambda params: clone(model).random_state.rand(), SQUARE, 2, executor=dask_executor)
    assert {trial.value for trial in result.trials} == {np.random.RandomState(0).rand()}


def test_a_worker_that_may_have_no_children_names_dasks_setting():
    def objective(params):
        raise AssertionError("daemonic processes are not allowed to have children")

    with pytest.raises(fb.FbmcoError, match=r"distributed\.worker\.daemon"):
        fb.minimize(objective, SQUARE, 20)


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
