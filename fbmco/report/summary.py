"""Describe a study's goals and trials, for the report and for the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import fbmco as fb
from fbmco.problem import VALUE, Goals
from fbmco.results.equalities import has_equalities, tolerance
from fbmco.results.precision import with_error
from fbmco.results.result import Estimates
from fbmco.tables.layout import details_of
from fbmco.tables.metric_columns import as_numbers, number_names


def describe_goals(loop: fb.BOLoop) -> str:
    if loop.goals is None:
        return f"to {loop.direction}" + f" {loop.label}" * (loop.label != VALUE)
    return "of " + ", ".join(f"{name} ({goal.in_words()})" for name, goal in loop.goals.items())


def describe_front(result: fb.Result) -> str:
    caption = "No other feasible trial is as good in every objective, and better in one."
    if result.estimated:
        caption = (
            "The Pareto front is the model's: by its estimates, no other feasible trial is as good in every "
            "objective. As measured, with their noise, one row may beat another."
        )
    if has_equalities(result._goals, result.space):
        caption += f" To meet the targets, a row needs a sum of squares of at most {tolerance(result._goals):.3g}."
    return caption


def trial_table(
    source: fb.BOLoop | fb.Result, trials: list[fb.Trial], fields: Sequence[str], estimates: Estimates | None = None
) -> list[list[Any]]:
    """Return a header and a row for each trial. `fields` adds the results, any `estimates`, and those attributes."""
    columns: list[tuple[str, list[Any]]] = [("number", [trial.number for trial in trials])]
    columns += [(name, [trial._params.get(name, "") for trial in trials]) for name in source.space.names]
    if fields:
        goals = Goals.of(source.goals)
        numbers = [as_numbers(trial.metrics, goals) for trial in trials]
        modelled = [estimates[trial.number] for trial in trials] if estimates else []
        estimated = [name for name in goals.columns if any(name in errors for _, errors in modelled)]
        for name in estimated:
            columns.append(
                (f"{name}, estimated", [with_error(own[name], errors.get(name)) for own, errors in modelled])
            )
        for name in number_names(goals, trials):
            heading = (source.label if name == VALUE else name) + ", measured" * (name in estimated)
            columns.append((heading, [each.get(name, "") for each in numbers]))
        columns += [(field, [getattr(trial, field) for trial in trials]) for field in fields]
    remarks: dict[str, list[Any]] = {
        "steps": [len(trial._curve) or "" for trial in trials],
        "feasible": ["" if trial.feasible else "no" for trial in trials],
        "reason": [trial.short_reason or "" for trial in trials],
        "note": [trial.note or "" for trial in trials],
    }
    details = [details_of(trial) if fields else {} for trial in trials]
    for name in sorted({name for own in details for name in own} - {"traceback", "log"}):
        remarks[name] = [own.get(name, "") for own in details]
    columns += [(heading, cells) for heading, cells in remarks.items() if any(cell != "" for cell in cells)]
    return [list(row) for row in zip(*([heading, *cells] for heading, cells in columns), strict=True)]
