"""A SQLite file of an earlier format: when it is migrated, and what becomes of all that is in it."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import StorageError
from fbmco.storage import sqlite_file
from fbmco.storage.entries import FORMAT
from tests.problems import SQUARE
from tests.storage.contents import DATA, everything, sql

OLD = sorted(DATA.glob("format-[1-4]*.db"))
USERS = (
    "CREATE TABLE samples (trial INTEGER REFERENCES trials, label TEXT, photo BLOB)",
    "INSERT INTO samples VALUES (0, 'µ' || char(0) || 'x', x'00ff')",
    "CREATE VIEW labelled AS SELECT state, label FROM trials JOIN samples ON trial = number",
    "INSERT INTO measurements VALUES (0, 'humidity', NULL, 0.4, NULL), (0, 'colour', 2, 'red', NULL)",
    "INSERT INTO settings VALUES ('operator', '\"B\"')",
    "ALTER TABLE trials ADD COLUMN lot TEXT",
    "UPDATE trials SET lot = 'L7' WHERE number = 1",
)


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(DATA / "format-1.db", tmp_path / "old.db"))


def write(path):
    """Make a change that `everything` does not look at."""
    fb.BOLoop.open(path).update_settings(trial_directories=Path(path).parent / "runs")


def documented_rows(path):
    trials = "SELECT number, state, json(params), origin, reason, note, round(created_at, 3), reruns FROM trials"
    numbers = """SELECT trial, metric, step, CASE typeof(value) WHEN 'real' THEN round(value, 9) ELSE value = 'NaN' END,
        stderr FROM measurements"""
    others = "SELECT name, json(value) FROM settings WHERE name IN ('name', 'space', 'loop', 'direction', 'cost')"
    spaces = "SELECT until_trial, round(replaced_at, 3), json(space) FROM earlier_spaces"
    return [sql(path, f"{query} ORDER BY 1, 2, 3") for query in (trials, numbers, spaces)] + [sorted(sql(path, others))]


@pytest.mark.parametrize("fixture", OLD, ids=lambda path: path.stem)
def test_reading_changes_nothing_and_the_first_write_migrates_all(fixture, tmp_path):
    path = Path(shutil.copy(fixture, tmp_path))
    before, rows = everything(path), documented_rows(path)
    assert path.read_bytes() == fixture.read_bytes()
    write(path)
    assert sql(path, "PRAGMA user_version") == [(FORMAT,)]
    np.testing.assert_equal(everything(path), before)
    if fixture.stem == "format-4-fields":  # its run without a lease counts as given up
        rows[0][-1] = (*rows[0][-1][:-1], 1)
    after = documented_rows(path)
    assert after[:3] == rows[:3]
    assert set(after[3]) >= {row for row in rows[3] if "Collectives with constraints" not in row[1]}


@pytest.mark.parametrize("fixture", OLD, ids=lambda path: path.stem)
def test_a_file_that_cannot_be_written_opens(fixture, tmp_path, monkeypatch):
    path = Path(shutil.copy(fixture, tmp_path))
    before, connection = everything(path), sqlite_file._connection
    monkeypatch.setattr(sqlite_file, "_connection", lambda path, _: connection(path, "ro"))  # root may write anywhere
    np.testing.assert_equal(everything(path), before)
    with pytest.raises(StorageError, match="read-only"):
        write(path)
    assert path.read_bytes() == fixture.read_bytes()


def test_a_kill_during_the_migration_leaves_the_old_study(path, python):
    before = everything(path)
    process = python(f"""
from fbmco.storage import sqlite_tables
write = sqlite_tables.write
def dying(connection, *arguments):
    connection.execute("PRAGMA cache_size = 1")
    write(connection, *arguments)
    connection.execute("INSERT INTO measurements VALUES (0, 'padding', NULL, ?, NULL)", ["x" * 10**6])
    os.kill(os.getpid(), 9)
sqlite_tables.write = dying
fb.BOLoop.open({str(path)!r}).exclude(0)
""")
    assert process.wait() == -signal.SIGKILL
    assert path.read_bytes() != (DATA / "format-1.db").read_bytes()
    np.testing.assert_equal(everything(path), before)
    assert fb.BOLoop.open(path).exclude(0).state == "excluded"


def test_readers_follow_a_job_that_writes_the_old_format_and_then_the_migration(path):
    early, late, writer = (fb.BOLoop.open(path) for _ in range(3))
    sql(path, "UPDATE trials SET note = 'by the old job', revision = 1000 WHERE number = 1")
    assert early.trials[1].note == "by the old job"
    writer.exclude(0)
    for loop in (early, late, writer):
        assert (loop.trials[0].state, loop.trials[1].note) == ("excluded", "by the old job")


def test_an_old_file_that_is_replaced_by_another_is_not_written_to(path):
    loop = fb.BOLoop.open(path)
    shutil.copy(DATA / "format-3.db", path)
    with pytest.raises(StorageError, match="replaced"):
        loop.exclude(0)


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
@pytest.mark.parametrize("route", [[], ["sqlite"], ["directory", "postgres", "sqlite"]], ids=str)
@pytest.mark.parametrize("is_migrated", [False, True])
def test_a_users_own_rows_tables_and_columns_are_kept(path, is_migrated, route, journal, new_location, command):
    before = everything(path)
    sql(path, *USERS)
    sql(path, f"PRAGMA journal_mode = {journal}")
    if is_migrated:
        write(path)
    for kind in route:
        command("copy", str(path), path := new_location(kind))
    write(path)
    np.testing.assert_equal(everything(path), before)
    assert sql(path, "SELECT * FROM samples") == [(0, "µ\0x", b"\0\xff")]
    assert sql(path, "SELECT * FROM labelled") == [("done", "µ\0x")]
    others = sql(path, "SELECT * FROM measurements WHERE metric != 'value'")
    assert others == [(0, "humidity", None, 0.4, None), (0, "colour", 2, "red", None)]
    assert sql(path, "SELECT value FROM settings WHERE name = 'operator'") == [('"B"',)]
    assert sql(path, "SELECT number FROM trials_before_format_5 WHERE lot = 'L7'") == [(1,)]


def test_the_views_show_a_new_study_and_take_a_users_measurements(tmp_path):
    path, name = tmp_path / "new.db", 'a "metric" $.'
    loop = fb.BOLoop(SQUARE, goals={name: fb.Minimize()}, steps=fb.Steps(3, nan="skip"), storage=path)
    loop.tell({"a": 0.5, "b": 1}, {name: 0.25, "profile": [1, 2]}, stderr={name: 0.125}, note="µ")
    loop.report(loop.ask(), float("nan"))
    sql(path, "INSERT INTO measurements VALUES (1, 'humidity', NULL, 0.5, NULL)")
    assert sql(path, "SELECT * FROM measurements") == [
        (0, name, None, 0.25, 0.125),
        (0, "profile", None, "[1.0,2.0]", None),
        (1, name, 1, "NaN", None),
        (1, "humidity", None, 0.5, None),
    ]
    told, asked = sql(path, "SELECT number, state, origin, note, params FROM trials ORDER BY number")
    assert (told[:4], json.loads(told[4]), asked[:4]) == (
        (0, "done", "told", "µ"),
        {"a": 0.5, "b": 1},
        (1, "pending", "design", None),
    )
    assert loop.trials[1].metrics == {}
