"""Describe a study's goals and trials, for the report and for the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import fbmco as fb
from fbmco.problem import VALUE, Goals
from fbmco.tables.metric_columns import as_numbers, number_names


def describe_goals(loop: fb.BOLoop) -> str:
    if loop.goals is None:
        return f"to {loop.direction}" + f" {loop.label}" * (loop.label != VALUE)
    return "of " + ", ".join(f"{name} ({goal.in_words()})" for name, goal in loop.goals.items())


def trial_table(source: fb.BOLoop | fb.Result, trials: list[fb.Trial], fields: Sequence[str]) -> list[list[Any]]:
    """Return a header and a row for each trial. `fields` adds the results and those attributes."""
    columns: list[tuple[str, list[Any]]] = [("number", [trial.number for trial in trials])]
    columns += [(name, [trial._params.get(name, "") for trial in trials]) for name in source.space.names]
    if fields:
        goals = Goals.of(source.goals)
        numbers = [as_numbers(trial.metrics, goals) for trial in trials]
        for name in number_names(goals, trials):
            columns.append((source.label if name == VALUE else name, [each.get(name, "") for each in numbers]))
        columns += [(field, [getattr(trial, field) for trial in trials]) for field in fields]
    remarks: dict[str, list[Any]] = {
        "steps": [len(trial._curve) or "" for trial in trials],
        "feasible": ["" if trial.feasible else "no" for trial in trials],
        "reason": [trial.short_reason or "" for trial in trials],
        "note": [trial.note or "" for trial in trials],
    }
    columns += [(heading, cells) for heading, cells in remarks.items() if any(cells)]
    return [list(row) for row in zip(*([heading, *cells] for heading, cells in columns), strict=True)]
