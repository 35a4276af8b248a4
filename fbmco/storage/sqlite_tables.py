"""A log in SQLite's tables, and the views of it for people.

The log is compacted as it is written: each trial and each setting has one record, which a later entry replaces. So the
file grows with the study and not with the number of changes.
"""

from __future__ import annotations

import sqlite3
from collections import defaultdict
from typing import Any

from fbmco.storage.entries import FORMAT, Entry, from_json, to_json
from fbmco.storage.migrations import sqlite_4
from fbmco.storage.sqlite_file import APPLICATION, format_of

_TRIAL_COLUMNS = ", ".join(
    f"coalesce(json_extract(content, '$.{name}'), {default}) AS {name}"
    for name, default in (
        dict.fromkeys(["state", "params", "origin", "reason", "note", "created_at", "finished_at"], "NULL")
        | dict.fromkeys(["log_density", "expected_gain", "expected_cost", "runner"], "NULL")
        | {"diagnostics": "'{}'", "corrections": "'[]'", "attempts": "'[]'", "allowed": "1", "violation": "0.0"}
    ).items()
)
_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
    "CREATE TABLE fbmco_entries (number INTEGER PRIMARY KEY, id TEXT NOT NULL)",
    "CREATE TABLE fbmco_records (part TEXT, key, entry INTEGER NOT NULL, content NOT NULL, UNIQUE (part, key))",
    "CREATE INDEX fbmco_records_by_entry ON fbmco_records (entry)",
    "CREATE TABLE fbmco_user_measurements (trial INTEGER, metric TEXT, step REAL, value REAL, stderr REAL)",
    "CREATE VIEW settings AS SELECT key AS name, content AS value FROM fbmco_records WHERE part = 'settings'",
    "CREATE VIEW attachments AS SELECT key AS digest, content FROM fbmco_records WHERE part = 'attachments'",
    f"""CREATE VIEW trials AS
        SELECT key AS number, entry AS revision, {_TRIAL_COLUMNS}, (
            SELECT count(*) FROM json_each(content, '$.attempts') WHERE json_extract(value, '$.ending') = 'lost'
        ) AS reruns FROM fbmco_records WHERE part = 'trials'""",
    """CREATE VIEW earlier_spaces AS
        SELECT json_extract(content, '$[0]') AS until_trial, json_extract(content, '$[1]') AS replaced_at,
            json_extract(content, '$[2]') AS space
        FROM fbmco_records WHERE part = 'earlier_spaces'""",
    """CREATE VIEW measurements AS
        SELECT record.key AS trial, metric.key AS metric, NULL AS step, metric.value AS value,
            (SELECT error.value FROM json_each(content, '$.stderrs') AS error WHERE error.key = metric.key) AS stderr
        FROM fbmco_records AS record, json_each(content, '$.metrics') AS metric WHERE part = 'trials'
        UNION ALL
        SELECT json_extract(content, '$[0]'), metric.key, json_extract(content, '$[1]'),
            coalesce(metric.atom, 'NaN'), NULL
        FROM fbmco_records, json_each(content, '$[2]') AS metric WHERE part = 'steps'
        UNION ALL
        SELECT * FROM fbmco_user_measurements""",
    """CREATE TRIGGER fbmco_user_measurement INSTEAD OF INSERT ON measurements BEGIN
        INSERT INTO fbmco_user_measurements VALUES (new.trial, new.metric, new.step, new.value, new.stderr); END""",
)
_FIRST_AS_LOG = 5  # the format


def create(connection: sqlite3.Connection) -> None:
    for statement in _SCHEMA:  # executescript would commit
        connection.execute(statement)


def migrate(connection: sqlite3.Connection) -> None:
    """Bring the file to the present format, as part of the transaction. An older study becomes the first entry."""
    if format_of(connection) < _FIRST_AS_LOG:
        first = read(connection, 0)
        users_rows = sqlite_4.drop_tables(connection)
        create(connection)
        write(connection, 1, first)
        connection.executemany("INSERT INTO measurements VALUES (?, ?, ?, ?, ?)", users_rows)


def ids(connection: sqlite3.Connection, number: int) -> dict[int, str]:
    """Return the ids of the entry with this number, if there is one, and of the last."""
    if format_of(connection) < _FIRST_AS_LOG:
        return {1: sqlite_4.state_id(connection)}
    query = "SELECT number, id FROM fbmco_entries WHERE number IN (?, (SELECT max(number) FROM fbmco_entries))"
    return dict(connection.execute(query, [number]))


def read(connection: sqlite3.Connection, after: int) -> Entry:
    """Merge the entries after a number, of which there must be some."""
    if format_of(connection) < _FIRST_AS_LOG:
        return Entry.of(sqlite_4.read_entry(connection))
    parts: dict[str, Any] = defaultdict(list)
    query = "SELECT part, key, content FROM fbmco_records WHERE entry > ? ORDER BY entry, rowid"
    for part, key, content in connection.execute(query, [after]):
        parts[part].append((key, content))
    (last_id,) = ids(connection, 0).values()
    return Entry(
        last_id,
        settings={name: from_json(text) for name, text in parts["settings"]},
        trials={number: from_json(text) for number, text in parts["trials"]},
        steps=[from_json(text) for _, text in parts["steps"]],
        earlier_spaces=[from_json(text) for _, text in parts["earlier_spaces"]],
        attachments=dict(parts["attachments"]),
    )


def write(connection: sqlite3.Connection, number: int, entry: Entry) -> None:
    records: list[tuple[str, Any, str | bytes]] = [
        *(("settings", name, to_json(value)) for name, value in entry.settings.items()),
        *(("trials", trial, to_json(plain)) for trial, plain in entry.trials.items()),
        *(("steps", None, to_json(step)) for step in entry.steps),  # no key equals NULL, so none of these is replaced
        *(("earlier_spaces", None, to_json(space)) for space in entry.earlier_spaces),
        *(("attachments", digest, content) for digest, content in entry.attachments.items()),
    ]
    connection.execute("INSERT INTO fbmco_entries VALUES (?, ?)", [number, entry.id])
    connection.executemany(f"REPLACE INTO fbmco_records VALUES (?, ?, {number:d}, ?)", records)


def without_the_study(connection: sqlite3.Connection) -> bytes | None:
    """Empty the log of a copy in memory, and return that as a file, if the user's own tables or rows are left."""
    objects = "SELECT count(*) FROM sqlite_master WHERE sql IS NOT NULL"
    rows = "SELECT count(*) FROM fbmco_user_measurements"
    own_objects = sum(statement.startswith("CREATE") for statement in _SCHEMA)
    if connection.execute(f"SELECT ({objects}), ({rows})").fetchone() == (own_objects, 0):
        return None
    connection.executescript("DELETE FROM fbmco_entries; DELETE FROM fbmco_records; VACUUM")
    return connection.serialize()
