"""Studies and workers with real processes, some of which are killed."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import psutil
import pytest
from problems import SQUARE, bowl, params_of

import fbmco as fb
from fbmco.errors import BrokenObjective

PREAMBLE = f"""
import os, sys, time
sys.path.insert(0, {str(Path(__file__).parent)!r})
import fbmco as fb
from problems import SQUARE, bowl
"""


@pytest.fixture
def python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    started = []

    def start(code):
        command = [sys.executable, "-u", "-c", PREAMBLE + code]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def eventually(condition):
    for _ in range(1200):
        if condition():
            return True
        time.sleep(0.05)
    return False


def gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_restart_gives_the_same_trials(python):
    for budget in (15, 30):
        assert python(f"fb.minimize(bowl, SQUARE, {budget}, seed=0, storage='s.db')").wait() == 0
    assert params_of(fb.BOLoop.open("s.db")) == params_of(fb.minimize(bowl, SQUARE, 30, seed=0))


def test_processes_with_one_seed_share_a_file_and_a_budget(python):
    code = "fb.minimize(lambda p: print(p) or time.sleep(0.1) or bowl(p), SQUARE, 40, seed=0, storage='s.db')"
    processes = [python(code) for _ in range(4)]
    evaluated = [line for process in processes for line in process.communicate()[0].splitlines()]
    trials = fb.BOLoop.open("s.db").trials
    assert [process.returncode for process in processes] == [0] * 4
    assert len(set(evaluated)) == 40
    assert sorted(evaluated) == sorted(str(trial.params) for trial in trials)
    assert all(trial.value == bowl(trial.params) for trial in trials)


def test_a_kill_mid_evaluation_costs_nothing(python):
    process = python("""
calls = []
def objective(params):
    calls.append(params)
    if len(calls) == 8:
        print("stuck"), time.sleep(600)
    return bowl(params)
fb.minimize(objective, SQUARE, 12, seed=0, storage="s.db")
""")
    process.stdout.readline()
    process.kill()
    assert eventually(lambda: gone(process.pid))
    loop = fb.BOLoop.open("s.db")
    assert params_of(loop.run(bowl, 12)) == params_of(fb.minimize(bowl, SQUARE, 12, seed=0))
    late = loop.tell(7, 0.123)
    assert (late.number, late.params) == (12, loop.trials[7].params)


def test_a_kill_mid_write_loses_no_acknowledged_result(python):
    process = python("""
loop = fb.BOLoop(SQUARE, storage="s.db")
for value in range(5):
    loop.tell({"a": 0, "b": 0}, value)
write = type(loop._study)._write
def dying(self, connection, trial):
    connection.execute("PRAGMA cache_size = 1")
    write(self, connection, trial)
    os.kill(os.getpid(), 9)
type(loop._study)._write = dying
loop.tell({"a": 0, "b": 0}, 5, note="x" * 10**6)
""")
    assert process.wait() == -signal.SIGKILL
    assert Path("s.db-journal").exists()
    assert [trial.value for trial in fb.BOLoop.open("s.db").trials] == [0, 1, 2, 3, 4]


def test_a_full_disk_is_explained_and_harms_nothing(python):
    process = python("""
import resource, signal
loop = fb.BOLoop(SQUARE, storage="s.db")
trial = loop.ask()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize("s.db"), -1))
try:
    loop.tell(trial, 1, note="x" * 10**5)
except fb.FbmcoError as error:
    print(error, trial.state)
resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
loop.tell(trial, 2)
""")
    assert "full" in (printed := process.communicate()[0])
    assert printed.endswith("pending\n")
    assert fb.BOLoop.open("s.db").result().value == 2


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
    family = psutil.Process(process.pid).children(recursive=True)
    stop(process.pid)
    assert process.wait(60) != 0
    assert eventually(lambda: all(gone(member.pid) for member in family))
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
    assert ("crashed" in trials[0].reason, trials[1].reason) == (True, "timed out after 3 s")
    assert eventually(lambda: all(map(gone, (tmp_path / "pids").read_text().split())))


def test_a_broken_objective_in_a_worker_shows_its_traceback():
    with pytest.raises(BrokenObjective) as caught:
        fb.minimize(lambda params: params["typo"], SQUARE, 50, workers=2)
    assert "in <lambda>\nKeyError: 'typo'" in str(caught.value.__cause__)


def test_an_objective_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="ThreadPoolExecutor"):
        fb.minimize(lambda params: lock.locked(), SQUARE, 5, workers=2)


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
with LocalCluster(**options) as cluster, Client(cluster) as client:
    result = fb.minimize(objective, SQUARE, 12, seed=0, executor=client.get_executor(), replicate=fb.Replicate(each=2))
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
