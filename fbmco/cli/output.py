"""Trials and results on the terminal."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from typing import Any

import fbmco as fb
from fbmco._utils.text import width_of
from fbmco.problem.calibration import as_plain
from fbmco.report.shell_terms import in_shell_terms
from fbmco.report.summary import describe_front, trial_table
from fbmco.results.precision import with_error
from fbmco.results.result import metric_rows, notes_on_errors, param_rows
from fbmco.storage.serialization import to_plain


def as_object(trial: fb.Trial) -> dict[str, Any]:
    fields = ("value", "stderr", "state", "origin", "reason", "note", "created_at", "finished_at", "feasible", "cost")
    return {
        "number": trial.number,
        "params": {name: for_json(value) for name, value in trial.params.items()},
        **{field: getattr(trial, field) for field in fields},
        **_measured(trial.metrics, trial.stderrs),
        "attrs": {name: for_json(value) for name, value in trial.attrs.items()},
        "seconds": trial.seconds,
        "traceback": trial.traceback,
        "log": trial.log and str(trial.log),
        "curve": [None if math.isnan(value) else value for value in trial.curve],
        "suggested": {name: for_json(value) for name, value in trial.suggested.items()},
    }


def print_trials(loop: fb.BOLoop, trials: list[fb.Trial], as_json: bool, brief: bool = False) -> None:
    if as_json:
        print(json.dumps([as_object(trial) for trial in trials]))
    else:
        print_columns(trial_table(loop, trials, [] if brief else ["state", "origin"]))


def print_result(result: fb.Result, as_json: bool) -> None:
    if as_json:
        trial = as_object(result.trials[result.number])
        own: dict[str, Any] = {"value": None if math.isnan(result.value) else result.value, "stderr": result.stderr}
        own |= {"feasible": result.feasible, "estimated": result.estimated, "front": list(map(as_object, result.front))}
        own |= {
            "measured": trial["metrics"],
            "trust": result.trust,
            "suspects": result.suspects,
            "remarks": list(map(in_shell_terms, result.remarks)),
            "total_cost": result.cost,
        }
        pairs = [{"params": pair, "correlation": value} for pair, value in result.correlations.items()]
        own |= {"probabilities": result.probabilities, "probability_stderrs": result.probability_stderrs}
        own |= {"params": {name: for_json(value) for name, value in result.params.items()}}
        own |= {"param_stderrs": result.param_stderrs, "correlations": pairs}
        for member in own["front"] if result.front_estimates else []:
            metrics, stderrs = result.front_estimates[member["number"]]
            member["estimate"] = _measured(metrics, stderrs)
        print(json.dumps(trial | _measured(result.metrics, result.stderrs) | own))
        return
    value = "" if result.goals else f", {result.label} {with_error(result.value, result.stderr)}"
    has_front = len(result.front) > 1 and result.objectives > 1
    title = "Balanced choice" if has_front and result._is_balanced else "Best"
    title = title if result.feasible else "Least infeasible"
    print_lines(
        [
            f"{title} of {result.nfev} trials: trial {result.number}{value}",
            *filter(None, [result._cost_in_words]),
            *result.remarks,
        ]
    )
    rows = [*(metric_rows(result) if result.goals else []), *([*row, ""] for row in param_rows(result))]
    print_columns([["", *row] for row in rows])
    print_lines(notes_on_errors(result))
    if has_front:
        print(f"\n{describe_front(result)}" if result.estimated else "\nThe Pareto front:")
        print_columns(trial_table(result, result.front, ["origin"], result.front_estimates))


def print_lines(lines: Iterable[str]) -> None:
    for line in lines:
        print(_text(in_shell_terms(line)))


def _measured(metrics: dict[str, Any], stderrs: dict[str, float]) -> dict[str, Any]:
    return {"metrics": {name: as_plain(value) for name, value in metrics.items()}, "stderrs": stderrs}


def for_json(value: Any) -> Any:
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        return to_plain(value)


def _text(value: Any) -> str:
    """Format a value, escaping control characters so that a study's text cannot drive the terminal."""
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)


def print_columns(rows: list[list[Any]]) -> None:
    texts = [list(map(_text, row)) for row in rows]
    widths = [max(map(width_of, column)) for column in zip(*texts, strict=True)]
    for row in texts:
        cells = (cell + " " * (width - width_of(cell)) for cell, width in zip(row, widths, strict=True))
        print("  ".join(cells).rstrip())
