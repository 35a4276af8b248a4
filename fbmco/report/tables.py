"""The report's tables of trials."""

from __future__ import annotations

from typing import Any

import fbmco as fb
from fbmco.report.summary import trial_table
from fbmco.results.html import cell
from fbmco.results.result import Estimates

_MAX_KEPT = 4  # columns that stay in view


def as_html(
    source: fb.BOLoop | fb.Result, trials: list[fb.Trial], answer: int | None, estimates: Estimates | None = None
) -> str:
    """Render trials, with the results straight after the number in sticky columns."""
    header, *rows = trial_table(source, trials, ["state", "origin"], estimates)
    after_params = 1 + len(source.space)
    after_results = len(header) - header[::-1].index("state") - 1
    order = [0, *range(after_params, after_results), *range(1, after_params), *range(after_results, len(header))]
    kept = min(1 + after_results - after_params, _MAX_KEPT)
    headings = "".join(f"<th><button>{cell(header[at])}</button></th>" for at in order)
    lines = [f"<thead><tr>{headings}</tr></thead><tbody>"]
    for row in rows:
        cells = "".join(_cell(row[at], is_result=after_params <= at < after_results) for at in order)
        lines.append(f'<tr data-trial="{row[0]}"{" class=answer" * (row[0] == answer)}>{cells}</tr>')
    return f'<div class="trials" tabindex="0"><table data-kept="{kept}">{"".join(lines)}</tbody></table></div>'


def _cell(value: Any, is_result: bool) -> str:
    """Render a cell. A rounded result still sorts by all its digits."""
    is_cut = is_result and isinstance(value, float) and float(cell(value)) != value
    return f'<td title="{value!r}">{cell(value)}</td>' if is_cut else f"<td>{cell(value)}</td>"
