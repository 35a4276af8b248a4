"""Failures are heard, an outage is no bad region, and a signal is no failure."""

import errno
import gc
import math
import signal
import subprocess
import weakref

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import InvalidValue, Outage
from tests.problems import SQUARE, bowl, usually

BRANCHES = {"kind": fb.Categorical(["good", "poor"]), **SQUARE}


def buggy(params):
    return {}["missing"] if params["kind"] == "good" else 1 + bowl(params)


def test_each_kind_of_failure_is_logged_once_and_counted_and_can_be_retried(caplog):
    loop = fb.BOLoop(BRANCHES, seed=0, noisy=False)
    result = loop.run(buggy, 8)
    failed = [trial for trial in result.trials if trial.state == "failed"]
    (message,) = caplog.messages
    assert "KeyError: 'missing'" in message
    assert "test_failures.py, line" in message
    assert result.failures == {"KeyError: 'missing'": len(failed)}
    assert f"failed={len(failed)}" in repr(result)
    assert "`retry`" in result.remarks[-1]

    queued = loop.retry(*failed)
    result = loop.run(lambda params: bowl(params) + (params["kind"] == "poor"), 8)
    assert [(trial.state, trial.params) for trial in queued] == [("done", trial.params) for trial in failed]
    assert (result.params["kind"], result.nfev, result.failures) == ("good", 8, {})


def test_a_retried_trial_is_asked_for_once(command):
    loop = fb.BOLoop(SQUARE, storage="s.db")
    first, second = loop.ask_batch(2)
    loop.fail(first)
    with pytest.raises(InvalidValue, match="has not ended"):
        loop.retry(first, second)
    assert "--failed" in command("retry s.db", status=1)
    command("retry s.db --failed")
    assert [trial.params == first.params for trial in loop.ask_batch(2)] == [True, False]
    assert loop.ask().params != first.params


def filling_disk(failure):
    def objective(params):
        return bowl(params) if fb.current_trial().number < 6 else failure()

    return objective


def no_space():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("failure", [no_space, lambda: math.nan])
@pytest.mark.parametrize("budget", [10, 50])
def test_an_outage_stops_the_run_and_costs_no_budget(failure, budget, tmp_path):
    with pytest.raises(Outage, match=r"had worked.*(No space left|nan)"):
        fb.minimize(filling_disk(failure), SQUARE, budget, seed=0, storage=tmp_path / "s.db")
    loop = fb.BOLoop.open(tmp_path / "s.db")
    assert [trial.state for trial in loop.trials] == ["done"] * 6 + ["excluded"] * min(5, budget - 6)
    assert [trial.state for trial in loop.run(bowl, 10).trials].count("done") == 10


def test_an_outage_among_workers_leaves_a_study_without_a_file_its_result(caplog):
    result = fb.minimize(filling_disk(no_space), SQUARE, 50, workers=2, seed=0)
    assert (result.stop_reason, result.nfev) == ("outage", 6)
    assert "had worked" in caplog.text


@pytest.mark.parametrize("fails", [lambda params, rng: params["a"] > 0.35, lambda params, rng: rng.random() < 0.3])
def test_a_bad_region_or_a_flaky_objective_is_no_outage(fails):
    def holds(seed):
        rng = np.random.default_rng(seed)
        result = fb.minimize(lambda p: no_space() if fails(p, rng) else bowl(p), SQUARE, 30, seed=seed)
        return result.stop_reason == "budget"

    assert usually(holds)


def test_a_failure_does_not_keep_its_model_in_memory():
    class Model:
        pass

    models = weakref.WeakSet()

    def objective(params):
        if models:
            return 1.0
        models.add(model := Model())
        return model.absent if fb.current_trial().number < 2 else 0.0

    gc.disable()
    try:
        assert [trial.value for trial in fb.minimize(objective, SQUARE, 3).trials] == [None, None, 0]
    finally:
        gc.enable()


FRAMEWORK = """
def train(params):
    '''It takes over SIGTERM, and turns Ctrl-C into an exit, as Lightning does.'''
    if fb.current_trial().number < 2 or os.path.exists("signalled"):
        return bowl(params)
    open("signalled", "w").close()
    received = []
    earlier = signal.signal(signal.SIGTERM, lambda *_: received.append(1))
    try:
        os.kill(os.getpid(), {number})
        while not received:
            time.sleep(0.01)
        raise SystemExit
    except KeyboardInterrupt:
        {reaction}
    finally:
        signal.signal(signal.SIGTERM, earlier)
"""


@pytest.mark.parametrize("reaction", ["sys.exit(1)", "return -1.0"])
def test_ctrl_c_is_an_interruption_whatever_a_framework_makes_of_it(python, reaction):
    code = FRAMEWORK.format(number=2, reaction=reaction) + "print(fb.minimize(train, SQUARE, 9))"
    process = python(code, stderr=subprocess.DEVNULL)
    assert "nfev=2, stop_reason='interrupted'" in process.communicate()[0]


@pytest.mark.parametrize(
    "code", [FRAMEWORK.format(number=15, reaction="pass"), "train = lambda p: os.kill(os.getpid(), 15)\n"]
)
def test_a_job_that_is_told_to_end_gives_its_trial_back_and_exits_with_the_signals_status(python, code):
    assert python(code + "fb.minimize(train, SQUARE, 9, storage='study/')").wait() == 128 + signal.SIGTERM
    last = fb.BOLoop.open("study").trials[-1]
    assert (last.state, last._runner, [each.ending for each in last._attempts]) == ("pending", None, ["signal"])


def test_a_worker_that_is_told_to_end_costs_no_trial(python):
    code = (
        FRAMEWORK.format(number=15, reaction="pass") + "print(fb.minimize(train, SQUARE, 4, trial_timeout=600).trials)"
    )
    printed = python(code).communicate()[0]
    assert printed.count("value=") == 4


def test_a_signal_to_a_child_is_not_the_runs(python):
    code = """
import multiprocessing
def objective(params):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply_async(time.sleep, [600])
    for _ in range(2):
        os.fork() or os._exit(0)
    try:
        while True:
            os.wait()
    except ChildProcessError:
        return 1.0
print(fb.minimize(objective, SQUARE, 2, storage="s.db").nfev)
"""
    assert python(code).communicate(timeout=120)[0] == "2\n"


def test_a_step_that_swallowed_ctrl_c_is_not_recorded(python):
    code = """
def objective(params):
    yield 0.1
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        yield 9.0
fb.minimize(objective, SQUARE, 1, steps=2, storage="s.db")
"""
    python(code, stderr=subprocess.DEVNULL).wait()
    assert fb.BOLoop.open("s.db").trials[0].curve == [0.1]


def test_asyncio_still_hears_its_signals(python):
    code = """
import asyncio
async def main():
    heard = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, heard.set)
    fb.minimize(lambda p: signal.raise_signal(signal.SIGTERM) or bowl(p), SQUARE, 2)
    await heard.wait()
asyncio.run(main())
"""
    assert python(code).wait(timeout=120) == 0


def test_a_deferred_signal_does_not_wait_for_a_storage_that_is_down(python):
    code = """
from fbmco._utils import signals
signals._LONGEST_DEFERRAL = 0.1
with signals.watching_signals(), signals.deferring_termination():
    signal.raise_signal(signal.SIGTERM)
    while True:
        time.sleep(0.01)
"""
    assert python(code).wait(timeout=120) == 128 + signal.SIGTERM


def test_other_jobs_failures_do_not_hide_an_outage(tmp_path):
    def objective(params):
        if fb.current_trial().number >= 12:
            for x in np.random.default_rng(fb.current_trial().number).random((3, 2)):
                other.tell(dict(zip(SQUARE, x, strict=True)), math.nan)
            no_space()
        return bowl(params)

    other = fb.BOLoop(SQUARE, storage=tmp_path / "s.db")
    with pytest.raises(Outage):
        fb.minimize(objective, SQUARE, 60, storage=tmp_path / "s.db")


def test_trials_do_not_fail_with_one_that_kills_their_job(python):
    code = """
import threading
from concurrent.futures import ThreadPoolExecutor
both = threading.Barrier(2)
def objective(params):
    trial = fb.current_trial()
    if len(fb.BOLoop.open("s.db").trials[trial.number]._attempts) < 2:
        both.wait()
        time.sleep(600 * trial.number)
    return bowl(params) if trial.number else os.kill(os.getpid(), 9)
fb.minimize(objective, SQUARE, 2, storage="s.db", executor=ThreadPoolExecutor(2), workers=2)
"""
    assert [python(code).wait() for _ in range(4)] == [-9, -9, -9, 0]
    trials = fb.BOLoop.open("s.db").trials
    assert [(trial.state, len(trial._attempts)) for trial in trials] == [("failed", 3), ("done", 2)]


@pytest.mark.parametrize(("ending", "status"), [("os.kill(os.getpid(), 9)", -9), ("sys.exit(1)", 1)])
def test_a_setting_that_kills_its_jobs_fails_and_the_study_goes_on(python, ending, status):
    code = f"objective = lambda p: bowl(p) if fb.current_trial().number != 1 else {ending}\n"
    code += "fb.minimize(objective, SQUARE, 4, storage='s.db')"
    assert [python(code).wait() for _ in range(4)] == [status] * 3 + [0]
    trials = fb.BOLoop.open("s.db").trials
    assert [trial.state for trial in trials] == ["done", "failed", "done", "done"]
    assert "may be what kills its jobs" in trials[1].reason


def test_a_pool_after_an_unguarded_study_ends(python):
    code = """
import multiprocessing
fb.minimize(bowl, SQUARE, 2, storage="s.db")
if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.apply(abs, [-1]))
"""
    assert python(code).communicate(timeout=120)[0] == "1\n"


@pytest.mark.parametrize(
    ("change", "reason", "count"),
    [
        (lambda loop: setattr(loop, "budget", fb.Cost(3, metric="euros")), "budget", 3),
        (lambda loop: setattr(loop, "budget", fb.Cost(7, metric="euros")), "budget", 7),
        (lambda loop: setattr(loop, "budget", 50), "updated", 2),
        (lambda loop: loop.update_space(SQUARE | {"c": fb.Real(0, 1)}, fill={"c": 0}), "updated", 2),
    ],
)
def test_a_run_follows_what_another_process_changes_or_stops(change, reason, count, tmp_path):
    def objective(params):
        if fb.current_trial().number == 1:
            change(fb.BOLoop.open(tmp_path))
        return {"loss": bowl(params), "euros": 1}

    result = fb.optimize(objective, SQUARE, {"loss": fb.Minimize()}, fb.Cost(5, metric="euros"), storage=tmp_path)
    assert (result.stop_reason, result.nfev) == (reason, count)
