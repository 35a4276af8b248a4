"""Runs on several hosts. A process with another host's name is, to the others, one that they cannot look up."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import fbmco as fb
from fbmco.errors import StorageError
from fbmco.loop import leases
from fbmco.runner import Runner
from fbmco.state.attempts import interrupted, started
from fbmco.storage import heartbeats
from fbmco.strategies import Proposal, Strategy
from tests.conftest import PREAMBLE
from tests.problems import SQUARE, bowl, params_of
from tests.processes import eventually

LEASE = 0.6
ELSEWHERE = """
import ctypes, socket
socket.gethostname = lambda: "elsewhere"
real_time = time.time
time.time = lambda: real_time() - 3600
"""


def test_trials_stay_with_a_host_that_holds_the_gil_and_are_taken_once_it_has_died(location, python, caplog):
    if location.endswith(".db"):
        pytest.skip("A SQLite file is for one host.")
    process = python(f"""{ELSEWHERE}
def objective(params):
    print("started")
    ctypes.PyDLL(None).sleep(600)
fb.minimize(objective, SQUARE, 3, storage={location!r}, lease={2 * LEASE})
""")
    process.stdout.readline()
    loop = fb.BOLoop.open(location)
    loop.run(bowl, 3, lease=LEASE, callback=lambda trial: trial.number == 2)
    result = loop.run(bowl, 3, lease=LEASE, stop=fb.WallTime(4 * LEASE))
    assert [trial.state for trial in result.trials] == ["pending", "done", "done"]
    os.killpg(process.pid, signal.SIGKILL)
    assert [trial.state for trial in loop.run(bowl, 3, lease=LEASE).trials] == ["done"] * 3
    assert "elsewhere has not renewed its lease" in caplog.text


def test_a_suspended_job_loses_its_trial_but_its_late_result_counts(python):
    process = python(f"""{ELSEWHERE}
def objective(params):
    print("started")
    os.kill(os.getpid(), signal.SIGSTOP)
    return -1.0
fb.minimize(objective, SQUARE, 2, storage="study/", lease={LEASE})
""")
    process.stdout.readline()
    loop = fb.BOLoop.open("study")
    by_hand = loop.ask()
    assert loop.run(bowl, 2, lease=LEASE).nfev == 2
    process.send_signal(signal.SIGCONT)
    assert process.wait() == 0
    assert (loop.trials[-1].value, loop.trials[-1].params) == (-1, loop.trials[0].params)
    assert (by_hand.state, len(loop.trials)) == ("pending", 4)
    assert sorted(os.listdir("study")) == ["transactions", "trials"]


def test_a_container_with_this_hosts_name_is_another_host(tmp_path):
    unshare = ["unshare", "--user", "--map-root-user", "--pid", "--mount-proc", "--fork", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("This user cannot make namespaces.")
    code = f"fb.minimize(lambda p: print() or float(input()), SQUARE, 3, storage='{tmp_path}')"
    command = [*unshare, sys.executable, "-uc", PREAMBLE + code]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        loop = fb.BOLoop.open(tmp_path)
        loop.run(bowl, 3, callback=lambda trial: trial.number == 2)
        process.communicate(b"-1\n")
    assert [trial.value == -1 for trial in loop.trials] == [True, False, False]


def test_a_training_run_that_was_taken_over_adds_nothing_to_the_curve(tmp_path):
    loop = fb.BOLoop(SQUARE, steps=3, storage=tmp_path)
    loop.tell([0, 0], 9)
    other = Runner(1, 0.0, "id", "elsewhere", 60.0)
    answers = []

    def objective(params):
        answers.append(fb.current_trial().report(1.0))
        study = fb.BOLoop.open(tmp_path)._study
        study.update(lambda transaction: transaction.put(started(interrupted(study.trials[1], "lost"), other)))
        answers.append(fb.current_trial().report(2.0))

    loop.run(objective, 9, callback=lambda trial: True)
    assert answers[:2] == [True, False]
    assert (loop.trials[1].state, loop.trials[1].curve) == ("pending", [1.0])


class Clocked(heartbeats.Heartbeats):
    """Heartbeats in memory, with a clock that the test moves, and a storage that can be down."""

    def __init__(self, monkeypatch):
        self.now, self.beats, self.down, self.reads, self.on_sleep = 1000.0, {}, range(0), 0, lambda: None
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(time, "sleep", self.sleep)

    def sleep(self, seconds):
        self.now += seconds
        self.on_sleep()

    def write(self, run, unbroken_since, now):
        if int(self.now) in self.down:
            raise OSError
        self.beats[run] = heartbeats.Heartbeat(unbroken_since, now, self.now + 7e6)

    def read(self, runs):
        self.reads += 1
        if int(self.now) in self.down:
            raise OSError
        return {run: self.beats[run] for run in runs if run in self.beats}

    def remove(self, run):
        self.beats.pop(run, None)

    def watching(self, hosts=1):
        """A run, beside others that have each a trial and a heartbeat."""
        study = fb.BOLoop(SQUARE)._study
        study.storage.heartbeats, study.storage.is_safe_across_hosts = self, True
        for n in range(hosts):
            trial = fb.Trial(n, {"a": 0, "b": 0}, "test", _runner=Runner(1, 0, f"id{n}", f"host {n}", 60))
            study.update(lambda transaction, trial=trial: transaction.put(trial))
            self.write(f"id{n}", 0, 0)
        return leases.Leases(study, 60), study.trials


@pytest.mark.parametrize(("outage", "least"), [(range(0), 1060), (range(1030, 1500), 1560)])
@pytest.mark.parametrize("looks_every", [5, 250])
def test_a_lease_runs_out_only_while_the_storage_is_up(monkeypatch, outage, least, looks_every):
    store, faults = Clocked(monkeypatch), []
    own, (other,) = store.watching()
    own._write_first_heartbeat(store)
    store.down = outage

    def has_ended(wait):
        if store.now % looks_every == 0:
            own.look()
        store.now += wait * own.is_running(other)
        return store.now > 3000 or not own.is_running(other)

    heartbeats.renew(store, own.runner.id, 5, store.now, has_ended, faults.append)
    assert least <= store.now <= least + max(looks_every, 25)
    assert len(faults) == bool(outage)
    assert own.is_running(replace(other, number=1))  # a job that goes on and asks again


@pytest.mark.parametrize("is_alive", [False, True])
def test_a_new_run_reads_the_age_of_leases_at_once_but_lets_a_live_run_renew_after_an_outage(monkeypatch, is_alive):
    store = Clocked(monkeypatch)
    own, trials = store.watching(hosts=50)
    store.now = 2000
    store.on_sleep = lambda: is_alive and store.now > 2001 and store.write("id0", store.now, store.now)
    own._write_first_heartbeat(store)
    own.look()
    assert list(map(own.is_running, trials)) == [is_alive] + [False] * 49
    assert store.now < 2003
    assert store.reads < 15  # and not one for each host


def test_a_second_host_is_refused_a_sqlite_file_until_the_first_has_died(python):
    process = python(f"""{ELSEWHERE}
def objective(params):
    if fb.current_trial().number == 6:
        print("started")
        time.sleep(600)
    return bowl(params)
fb.minimize(objective, SQUARE, 9, seed=0, storage="s.db")
""")
    process.stdout.readline()
    with pytest.raises(StorageError, match=r"another host.*ends in a slash"):
        fb.minimize(bowl, SQUARE, 9, storage="s.db")
    with pytest.raises(StorageError, match="another host"):
        fb.BOLoop.open("s.db").tell([0, 0], 1)
    assert len(fb.BOLoop.open("s.db").trials) == 7
    os.killpg(process.pid, signal.SIGKILL)
    resumed = fb.minimize(bowl, SQUARE, 9, storage="s.db")
    assert params_of(resumed) == params_of(fb.minimize(bowl, SQUARE, 9, seed=0))


def test_a_job_that_wakes_late_does_not_overwrite_the_checkpoint(python):
    process = python(f"""{ELSEWHERE}
def objective(params):
    print("started")
    os.kill(os.getpid(), signal.SIGSTOP)
    (fb.current_trial().directory / "model").write_text("late")
    yield 5
fb.minimize(objective, SQUARE, 1, steps=1, storage="study/", lease={LEASE})
""")

    def objective(params):
        (fb.current_trial().directory / "model").write_text("in time")
        yield 1

    process.stdout.readline()
    (trial,) = fb.BOLoop.open("study").run(objective, 1, lease=LEASE).trials
    process.send_signal(signal.SIGCONT)
    assert process.wait() == 0
    assert ((trial.directory / "model").read_text(), fb.BOLoop.open("study").trials[0].curve) == ("in time", [1])


def test_runs_share_the_budget_exactly_and_each_ask_sees_all_before_it(location):
    class Counting(Strategy):
        def design_size(self, space, budget):
            return 1

        def propose(self, history, count, memory, rng):
            time.sleep(0.005)
            return Proposal(history.random_points(1, rng), str(len(history)))

    def run(seed):
        return fb.minimize(bowl, SQUARE, 14, seed=seed, strategy=Counting(), noisy=False, storage=location).nfev

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(4))) == [14] * 4
    assert [trial.origin for trial in fb.BOLoop.open(location).trials] == ["design", *map(str, range(1, 14))]


def test_a_renewing_process_that_is_killed_is_replaced_and_none_outlives_its_run(tmp_path):
    own = leases.Leases(fb.BOLoop(SQUARE, storage=tmp_path)._study, 60)
    own.start()
    own._process.stdin.write(b"\n")  # which ends it
    (lease,) = tmp_path.glob("lease-*")
    lease.unlink()
    assert eventually(lease.exists)
    own.end()
    assert (own._thread.is_alive(), list(tmp_path.glob("lease-*"))) == (False, [])


@pytest.mark.parametrize("lease", [0, -1, float("nan"), "60"])
def test_a_lease_must_be_a_number_of_seconds(lease):
    with pytest.raises(fb.FbmcoError, match="lease"):
        fb.minimize(bowl, SQUARE, 3, lease=lease)


def test_a_run_that_cannot_take_a_lease_is_refused_and_one_that_cannot_renew_says_so(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(leases, "_START_PATIENCE", 0)
    loop, folder = fb.BOLoop(SQUARE, storage=tmp_path), tmp_path / "leases"
    loop._study.storage.heartbeats = heartbeats.FileHeartbeats(f"{folder}/")
    with pytest.raises(StorageError, match="cannot take a lease"):
        loop.run(bowl, 1)

    def objective(params):
        folder.rename(tmp_path / "gone")
        return eventually(lambda: "cannot renew" in caplog.text)

    folder.mkdir()
    assert loop.run(objective, 1, lease=0.1).value == 1


def test_a_trial_that_another_run_took_and_gave_up_is_not_started_twice(tmp_path):
    loop, calls = fb.BOLoop(SQUARE, storage=tmp_path), []

    def objective(params):
        calls.append(number := fb.current_trial().number)
        if number == 0:
            study = fb.BOLoop.open(tmp_path)._study
            study.update(lambda transaction: transaction.put(interrupted(study.trials[0], "given back")))
            released = len(study.trials)
            assert eventually(lambda: len(calls) > released)
        else:
            assert eventually(lambda: fb.BOLoop.open(tmp_path).trials[0]._runner is None)
        return number

    with ThreadPoolExecutor(2) as threads:
        loop.run(objective, 3, executor=threads)
    assert (calls.count(0), loop.trials[0].value) == (1, 0)


def test_jobs_that_meet_a_stop_rule_share_the_final_replicates(tmp_path):
    for _ in range(3):
        result = fb.minimize(bowl, SQUARE, 50, stop=fb.Target(100), replicate=fb.Replicate(final=2), storage=tmp_path)
    assert [trial.origin for trial in result.trials].count("final replicate") == 2
