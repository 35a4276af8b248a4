"""Stored studies with real processes, some of which are killed."""

import select
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path, PurePosixPath, PureWindowsPath

import pytest

import fbmco as fb
from fbmco.storage import sqlite_file
from tests.problems import SQUARE, bowl, params_of
from tests.processes import eventually, gone


def test_a_restart_gives_the_same_trials(python):
    for budget in (15, 30):
        assert python(f"fb.minimize(bowl, SQUARE, {budget}, seed=0, storage='s.db')").wait() == 0
    assert params_of(fb.BOLoop.open("s.db")) == params_of(fb.minimize(bowl, SQUARE, 30, seed=0))


def test_processes_with_one_seed_share_a_file_and_a_budget(python):
    code = (
        "fb.minimize(lambda p: print(p) or time.sleep(0.1) or bowl(p), SQUARE, 40, noisy=False, seed=0, storage='s.db')"
    )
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
from fbmco.storage import sqlite_tables
write = sqlite_tables.write
def dying(connection, *arguments, **options):
    connection.execute("PRAGMA cache_size = 1")
    write(connection, *arguments, **options)
    os.kill(os.getpid(), 9)
sqlite_tables.write = dying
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


@pytest.mark.parametrize("start", ["fb.BOLoop(SQUARE, storage='s.db')", "main('init s.db --space s.toml'.split())"])
def test_a_kill_during_creation_leaves_room_for_the_next_start(start, python):
    process = python("""
import resource
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, -1))  # the signal comes once a part of the file is written
fb.BOLoop(SQUARE, storage="s.db")
""")
    assert process.wait() == -signal.SIGXFSZ
    assert Path("s.db").stat().st_size
    Path("s.toml").write_text("".join(f"[{name}]\ntype = 'real'\nlow = 0\nhigh = 1\n" for name in SQUARE))
    assert python(f"from fbmco.cli.main import main\n{start}").wait() == 0
    assert fb.BOLoop.open("s.db").run(bowl, 2).nfev == 2


@pytest.mark.parametrize(("stop", "lock"), [(signal.SIGINT, "BEGIN"), (signal.SIGTERM, "BEGIN EXCLUSIVE")])
def test_a_wait_for_a_lock_is_announced_and_can_be_interrupted(stop, lock, python):
    fb.BOLoop(SQUARE, storage="s.db")
    with closing(sqlite3.connect("s.db", isolation_level=None)) as other:
        other.execute(lock), other.execute("SELECT * FROM settings").fetchall()
        process = python("from fbmco.cli.main import main\nsys.exit(main(['ask', 's.db']))", stderr=subprocess.PIPE)
        assert select.select([process.stderr], [], [], 60)[0]
        assert "Waiting for" in process.stderr.readline()
        process.send_signal(stop)
        assert process.wait(60) == 128 + stop
    assert fb.BOLoop.open("s.db").ask().number == 0


def test_a_result_that_a_lock_keeps_from_the_file_is_shown(python):
    process = python(
        """
import sqlite3
def objective(params):
    global reader
    reader = sqlite3.connect("s.db", isolation_level=None)
    reader.execute("BEGIN"), reader.execute("SELECT * FROM trials").fetchall()
    return 0.123456789
fb.minimize(objective, SQUARE, 3, storage="s.db")
""",
        stderr=subprocess.PIPE,
    )
    assert select.select([process.stderr], [], [], 60)[0]
    process.send_signal(signal.SIGINT)
    assert "Trial 0 has the value 0.123456789" in process.communicate(timeout=60)[1]
    assert fb.BOLoop.open("s.db").tell(0, 0.123456789).state == "done"


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\server\share\my s.db"), "file:////server/share/my%20s.db"),
        (PureWindowsPath(r"C:\studies\s.db"), "file:///C:/studies/s.db"),
        (PurePosixPath("/studies/s?.db"), "file:///studies/s%3F.db"),
    ],
)
def test_a_path_becomes_a_uri_without_a_host(path, uri):
    assert sqlite_file.uri_of(path) == uri
