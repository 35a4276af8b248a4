"""The command that asks the model. The docstring is the help."""

from __future__ import annotations

import json
import os
from typing import Any

import fbmco as fb
from fbmco.cli.assignments import read_assignments, read_columns
from fbmco.cli.output import for_json, print_columns
from fbmco.problem import VALUE, Goals
from fbmco.problem.calibration import as_plain
from fbmco.results.precision import with_error
from fbmco.tables.column_roles import Options
from fbmco.tables.importing import read_settings


def predict(
    study: str, settings: list[str], metric: str | None, column: list[str], as_json: bool, **layout: Any
) -> None:
    """Predict results at some settings, or at each row of a table, without evaluating anything.

    The ± is the model's standard error of the true value, without the noise of one more reading.
    """
    loop = fb.BOLoop.open(study)
    if len(settings) == 1 and (os.path.exists(settings[0]) or "=" not in settings[0]):
        rows = read_settings(loop._study, settings[0], Options(columns=read_columns(column), **layout))
    else:
        rows = [read_assignments(loop.space, settings)]
    goals = Goals.of(loop.goals)
    if metric is not None and list(goals) == [VALUE] and metric == loop._study.label:
        metric = VALUE
    metrics = [metric] if metric else dict.fromkeys([*goals.objectives[:1], *goals])  # the first one is the "value"
    predicted = {name: loop.predict(rows, metric=name) for name in metrics}
    if as_json:
        print(json.dumps([_as_object(at, row, predicted) for at, row in enumerate(rows)]))
        return
    names = [name for name in loop.space.names if any(name in row for row in rows)]
    header = [*names, *(loop._study.label if name == VALUE else name for name in predicted)]
    cells = [
        [*(row.get(name, "") for name in names), *(_in_words(v[at], e[at]) for v, e in predicted.values())]
        for at, row in enumerate(rows)
    ]
    print_columns([header, *cells])


def _in_words(values: Any, errors: Any) -> str:
    return ", ".join(map(with_error, values.ravel().tolist(), errors.ravel().tolist()))


def _as_object(at: int, params: dict[str, Any], predicted: dict[str, Any]) -> dict[str, Any]:
    metrics = {name: as_plain(values[at]) for name, (values, _) in predicted.items()}
    stderrs = {name: as_plain(errors[at]) for name, (_, errors) in predicted.items()}
    first = next(iter(predicted))
    return {
        "params": {name: for_json(value) for name, value in params.items()},
        "value": metrics[first],
        "stderr": stderrs[first],
        "metrics": metrics,
        "stderrs": stderrs,
    }
