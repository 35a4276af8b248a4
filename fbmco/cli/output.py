"""Trials and results on the terminal."""

from __future__ import annotations

import json
from typing import Any

import fbmco as fb
from fbmco.results.result import NOTHING_FEASIBLE
from fbmco.study.plain import to_plain


def as_object(trial: fb.Trial) -> dict[str, Any]:
    fields = ("value", "stderr", "state", "origin", "reason", "note", "created_at", "finished_at", "feasible")
    return {
        "number": trial.number,
        "params": {name: _for_json(value) for name, value in trial.params.items()},
        **{field: getattr(trial, field) for field in fields},
        "suggested": {name: _for_json(value) for name, value in trial.suggested.items()},
    }


def remarks(trials: list[fb.Trial]) -> dict[str, list[str]]:
    """The columns that only some trials fill, by their headings, as far as any of these does."""
    columns = {
        "feasible": ["" if trial.feasible else "no" for trial in trials],
        "reason": [trial.short_reason or "" for trial in trials],
        "note": [trial.note or "" for trial in trials],
    }
    return {heading: cells for heading, cells in columns.items() if any(cells)}


def print_trials(space: fb.Space, trials: list[fb.Trial], as_json: bool, brief: bool = False) -> None:
    if as_json:
        print(json.dumps([as_object(trial) for trial in trials]))
        return
    fields = [] if brief else ["value", "state", "origin"]
    remarked = remarks(trials)
    rows = [
        [
            str(trial.number),
            *(_text(trial.params[name]) if name in trial.params else "" for name in space.names),
            *("" if getattr(trial, field) is None else _text(getattr(trial, field)) for field in fields),
            *(_text(cells[row]) for cells in remarked.values()),
        ]
        for row, trial in enumerate(trials)
    ]
    _print_columns([["number", *map(_text, space.names), *fields, *remarked], *rows])


def print_result(result: fb.Result, as_json: bool) -> None:
    if as_json:
        print(json.dumps(as_object(result.trials[result.number]) | {"value": result.value, "stderr": result.stderr}))
        return
    error = "" if result.stderr is None else f" ± {result.stderr:.2g}"
    print(f"Best of {result.nfev} trials: trial {result.number}, value {_text(result.value)}{error}")
    if not result.feasible:
        print(NOTHING_FEASIBLE)
    _print_columns([["", _text(name), _text(value)] for name, value in result.params.items()])


def _for_json(value: Any) -> Any:
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        return to_plain(value)


def _text(value: Any) -> str:
    """Control characters are shown as escapes, so that a study's text cannot drive the terminal."""
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)


def _print_columns(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
