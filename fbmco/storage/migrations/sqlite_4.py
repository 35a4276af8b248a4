"""From SQLite formats 1 to 4, which had a table for each part of a study, to one entry of log format 1.

Each of those formats only added to the one before, so one reader serves them all.
"""

from __future__ import annotations

import hashlib
import io
import json
import sqlite3
from typing import Any

import numpy as np

from fbmco._utils.types import Memory

# With the number of their columns. Any more are the user's.
_TABLES = {"settings": 2, "trials": 15, "measurements": 5, "earlier_spaces": 3, "attachments": 2}
_FIELDS = ("number", "state", "origin", "reason", "note", "created_at", "finished_at", "log_density", "expected_gain")
_FIELDS_IN_JSON = ("params", "diagnostics", "corrections")
_OWN_MEASUREMENTS = """(
    trial IN (SELECT number FROM trials) AND (:has_named_metrics OR metric = 'value')
    AND CASE WHEN step IS NULL THEN typeof(value) != 'text' ELSE :has_steps END
)"""


def state_id(connection: sqlite3.Connection) -> str:
    """Identify the file's present state, without reading its trials. It is the id of the entry that stands for it."""
    settings = _settings(connection)
    query = "SELECT (SELECT coalesce(max(revision), 0) FROM trials), (SELECT max(rowid) FROM measurements)"
    revision, last_row = connection.execute(query).fetchone()
    digest = hashlib.sha256(json.dumps([settings, last_row]).encode()).hexdigest()
    return f"{settings['name']} {revision} {digest[:16]}"


def is_later_state(later: str, earlier: str) -> bool:
    """Return whether two ids are of one study, to which a job that writes the old format may have added."""
    new, old = later.split(), earlier.split()
    return len(new) == len(old) == 3 and new[0] == old[0] and int(new[1]) >= int(old[1])


def read_entry(connection: sqlite3.Connection) -> Memory:
    settings = _settings(connection)
    names = (*_FIELDS, "runner", "reruns", *_FIELDS_IN_JSON)
    rows = connection.execute(f"SELECT {', '.join(names)} FROM trials ORDER BY number")
    trials = {row[0]: _trial(dict(zip(names, row, strict=True))) for row in rows}
    steps: list[list[Any]] = []
    query = f"SELECT trial, metric, step, value, stderr FROM measurements WHERE {_OWN_MEASUREMENTS} ORDER BY rowid"
    for trial, metric, step, value, stderr in connection.execute(query, _what_is_measured(settings)):
        if step is not None:
            if not steps or steps[-1][:2] != [trial, step] or metric in steps[-1][2]:
                steps.append([trial, int(step), {}])
            steps[-1][2][metric] = float(value)  # NaN is a text
            continue
        trials[trial]["metrics"][metric] = np.load(io.BytesIO(value)).tolist() if isinstance(value, bytes) else value
        if stderr is not None:
            trials[trial]["stderrs"][metric] = stderr
    _mark_unchecked(settings, list(trials.values()))
    spaces = connection.execute("SELECT until_trial, replaced_at, space FROM earlier_spaces ORDER BY rowid").fetchall()
    attachments = (
        connection.execute("SELECT digest, content FROM attachments") if _width(connection, "attachments") else ()
    )
    return {
        "format": 1,
        "id": state_id(connection),
        "settings": settings,
        "trials": list(trials.values()),
        "steps": steps,
        "earlier_spaces": [[until, at, json.loads(space)] for until, at, space in spaces],
        "attachments": dict(attachments),
    }


def drop_tables(connection: sqlite3.Connection) -> list[Any]:
    """Drop the old tables, and return the user's rows of `measurements`. A table with a user's columns is copied."""
    query = f"SELECT trial, metric, step, value, stderr FROM measurements WHERE NOT {_OWN_MEASUREMENTS} ORDER BY rowid"
    others = connection.execute(query, _what_is_measured(_settings(connection))).fetchall()
    for table, width in _TABLES.items():
        if _width(connection, table) > width:
            connection.execute(f"CREATE TABLE {table}_before_format_5 AS SELECT * FROM {table}")
        connection.execute(f"DROP TABLE IF EXISTS {table}")
    return others


def _settings(connection: sqlite3.Connection) -> Memory:
    return {
        name: json.loads(text) for name, text in connection.execute("SELECT name, value FROM settings ORDER BY name")
    }


def _what_is_measured(settings: Memory) -> Memory:
    return {"has_named_metrics": "goals" in settings or "cost" in settings, "has_steps": bool(settings.get("steps"))}


def _width(connection: sqlite3.Connection, table: str) -> int:
    return len(connection.execute(f"PRAGMA table_info({table})").fetchall())


def _trial(row: Memory) -> Memory:
    row["params"], notes, corrections = json.loads(f"[{','.join(row[name] for name in _FIELDS_IN_JSON)}]")
    for correction in corrections:
        correction["params"] = json.loads(correction["params"])
        for by_name, single in (("metrics", "value"), ("stderrs", "stderr")):
            correction.setdefault(by_name, {} if correction[single] is None else {"value": correction[single]})
    row["allowed"] = not notes.pop("breaks a constraint", False)
    row["violation"] = notes.pop("breaks the strategy's constraints by", 0.0)
    row.update(diagnostics=notes, corrections=corrections, metrics={}, stderrs={})
    return row


def _mark_unchecked(settings: Memory, trials: list[Memory]) -> None:
    """The earliest files do not say which trials broke a collective's constraints, and look as if none had."""
    has_constraints = settings["loop"].get("strategy") == {"object": "Collectives with constraints"}
    if has_constraints and not any(trial["violation"] for trial in trials):
        for trial in trials:
            trial["is_checked"] = False
