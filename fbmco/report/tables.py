"""The report's tables of trials."""

from __future__ import annotations

from typing import Any, NamedTuple

import fbmco as fb
from fbmco.report.summary import trial_table
from fbmco.results.result import Estimates

_MAX_KEPT = 4


class TrialTable(NamedTuple):
    header: list[Any]
    rows: list[list[Any]]
    results: range  # their columns
    kept: int  # how many columns stay in view


def of_trials(source: fb.BOLoop | fb.Result, trials: list[fb.Trial], estimates: Estimates | None = None) -> TrialTable:
    """Tabulate trials, with the results straight after the number."""
    table = trial_table(source, trials, ["state", "origin"], estimates)
    params_end = 1 + len(source.space)
    results_end = len(table[0]) - table[0][::-1].index("state") - 1
    header, *rows = ([row[0], *row[params_end:results_end], *row[1:params_end], *row[results_end:]] for row in table)
    results = range(1, 1 + results_end - params_end)
    return TrialTable(header, rows, results, min(results.stop, _MAX_KEPT))
