"""Read and write trials as rows of the SQLite tables `trials` and `measurements`."""

from __future__ import annotations

import io
import json
import math
import sqlite3
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from fbmco._utils.types import Memory
from fbmco.problem import VALUE
from fbmco.storage.base import Step
from fbmco.storage.serialization import ParamsCodec, as_json, metrics_to_plain
from fbmco.storage.sqlite_file import WITH_OPTIONS, raise_format
from fbmco.trial import Correction, Trial

_COLUMNS = ("number", "state", "origin", "reason", "note", "created_at", "finished_at", "log_density", "expected_gain")
# Keys among a trial's stored diagnostics.
_DISALLOWED = "breaks a constraint"
_VIOLATION = "breaks the strategy's constraints by"

_OWN = f"step IS NULL AND (:all_metrics OR metric = '{VALUE}')"  # other rows are left alone
_CHANGED = "FROM trials INDEXED BY trials_by_revision {} WHERE revision > :revision ORDER BY number"
_TRIALS = "SELECT * " + _CHANGED.format("")
_MEASUREMENTS = (
    "SELECT trial, metric, value, stderr "
    + _CHANGED.format(f"CROSS JOIN measurements ON trial = number AND {_OWN}")
    + ", measurements.rowid"
)
# Steps are never deleted, so each has a higher rowid than all before it.
_STEPS = f"""
SELECT rowid, trial, step, metric, value FROM measurements NOT INDEXED
WHERE rowid > ? AND step IS NOT NULL AND (? OR metric = '{VALUE}') ORDER BY rowid
"""


class Rows(NamedTuple):
    """The rows of the trials that have changed, not yet decoded."""

    trial_rows: list[sqlite3.Row]
    measurements: list[sqlite3.Row]

    @classmethod
    def since(cls, connection: sqlite3.Connection, revision: int, all_metrics: bool) -> Rows:
        arguments = {"revision": revision, "all_metrics": all_metrics}
        rows = connection.execute(_TRIALS, arguments).fetchall()
        return cls(rows, connection.execute(_MEASUREMENTS, arguments).fetchall() if rows else [])

    def trials(self, codec: ParamsCodec) -> dict[int, Trial]:
        measured = defaultdict(list)
        for measurement in self.measurements:
            measured[measurement["trial"]].append(measurement)
        return {row["number"]: _trial(row, measured[row["number"]], codec) for row in self.trial_rows}


def steps_since(connection: sqlite3.Connection, rowid: int, all_metrics: bool) -> tuple[list[Step], int]:
    """Return the steps after a row, and the last of their rows."""
    rows = connection.execute(_STEPS, [rowid, all_metrics]).fetchall()
    steps: list[Step] = []
    for _, trial, step, metric, value in rows:
        if not steps or steps[-1][:2] != (trial, step) or metric in steps[-1].metrics:
            steps.append(Step(trial, int(step), {}))
        steps[-1].metrics[metric] = float(value)
    return steps, rows[-1][0] if rows else rowid


def has_reached(connection: sqlite3.Connection, trial: tuple[int, float], revision: int, step: int) -> bool:
    """Return whether the file has this trial, revision and row of a step. A restored backup lacks them."""
    number, created_at = trial
    query = "SELECT created_at, (SELECT max(revision) FROM trials), (SELECT step FROM measurements WHERE rowid = ?)"
    row = connection.execute(query + " FROM trials WHERE number = ?", [step, number]).fetchone()
    return number < 0 or (row is not None and row[0] == created_at and row[1] >= revision and bool(row[2] or not step))


def write(connection: sqlite3.Connection, trial: Trial, revision: int, codec: ParamsCodec, all_metrics: bool) -> None:
    violations = {_DISALLOWED: not trial._allowed, _VIOLATION: trial._violation}
    row = {name: getattr(trial, name) for name in _COLUMNS} | {
        "revision": revision,
        "params": codec.dump(trial._params),
        "diagnostics": as_json(trial.diagnostics | {key: amount for key, amount in violations.items() if amount}),
        "corrections": json.dumps([_plain_correction(each, codec, all_metrics) for each in trial.corrections]),
        "runner": trial._runner,
        "reruns": trial._reruns,
    }
    connection.execute(f"REPLACE INTO trials ({', '.join(row)}) VALUES (:{', :'.join(row)})", row)
    connection.execute(
        f"DELETE FROM measurements WHERE trial = :trial AND {_OWN}", {"trial": trial.number, "all_metrics": all_metrics}
    )
    connection.executemany(
        "INSERT INTO measurements VALUES (?, ?, NULL, ?, ?)",
        [(trial.number, name, _packed(value), trial.stderrs.get(name)) for name, value in trial.metrics.items()],
    )


def write_step(connection: sqlite3.Connection, step: Step) -> int:
    """Insert a row for each of the step's metrics, and return the last rowid."""
    query = "SELECT 1 FROM measurements WHERE trial = ? AND step = 1"
    if step.step == 1 and connection.execute(query, [step.trial]).fetchone():  # the curve starts again
        raise_format(connection, WITH_OPTIONS)
    for metric, value in step.metrics.items():
        row = (step.trial, metric, step.step, "NaN" if math.isnan(value) else value)  # SQLite makes NULL of a NaN
        cursor = connection.execute("INSERT INTO measurements VALUES (?, ?, ?, ?, NULL)", row)
    return cursor.lastrowid or 0


def _trial(row: sqlite3.Row, measurements: list[sqlite3.Row], codec: ParamsCodec) -> Trial:
    diagnostics = json.loads(row["diagnostics"])
    return Trial(
        **{name: row[name] for name in _COLUMNS},
        _params=codec.load(row["params"]),
        metrics={each["metric"]: _unpacked(each["value"]) for each in measurements},
        stderrs={each["metric"]: each["stderr"] for each in measurements if each["stderr"] is not None},
        _allowed=not diagnostics.pop(_DISALLOWED, False),
        _violation=diagnostics.pop(_VIOLATION, 0.0),
        diagnostics=diagnostics,
        corrections=tuple(_correction(plain, codec) for plain in json.loads(row["corrections"])),
        _runner=row["runner"],
        _reruns=row["reruns"],
    )


def _plain_correction(correction: Correction, codec: ParamsCodec, all_metrics: bool) -> Memory:
    plain: Memory = vars(correction) | {"params": codec.dump(correction.params)}
    metrics = metrics_to_plain(plain.pop("metrics"))
    stderrs = plain.pop("stderrs")
    return plain | {"metrics": metrics, "stderrs": stderrs} if all_metrics else plain


def _correction(plain: Memory, codec: ParamsCodec) -> Correction:
    for field, scalar in (("metrics", "value"), ("stderrs", "stderr")):
        plain.setdefault(field, {} if plain[scalar] is None else {VALUE: plain[scalar]})
    metrics = {
        name: np.array(value, dtype=float) if isinstance(value, list) else value
        for name, value in plain["metrics"].items()
    }
    plain.update(params=codec.load(plain["params"]), metrics=metrics)
    return Correction(**plain)


def _packed(value: Any) -> float | bytes:
    if not isinstance(value, np.ndarray):
        return value
    np.save(file := io.BytesIO(), value, allow_pickle=False)
    return file.getvalue()


def _unpacked(stored: float | bytes) -> Any:
    if not isinstance(stored, bytes):
        return stored
    array = np.load(io.BytesIO(stored), allow_pickle=False)
    array.flags.writeable = False
    return array
