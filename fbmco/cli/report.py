"""One self-contained HTML page about a study."""

from __future__ import annotations

import base64
import io
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fbmco as fb
from fbmco import plots
from fbmco.cli.metrics import describe_aim
from fbmco.cli.output import trial_table
from fbmco.errors import FbmcoError, InvalidValue, MissingExtra, NoResult
from fbmco.results.html import cell, table

_MOST_ROWS = 2000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff }
body { max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2rem 0 0.25rem; font-size: 1.15rem }
p { margin: 0.25rem 0 0.75rem; color: #555 }
img { max-width: 100% }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.7rem; text-align: left; border-bottom: 1px solid #ddd }
td { max-width: 28rem; overflow-wrap: break-word }
"""
_PLOTS: dict[str, tuple[Callable[[fb.Result], Any], str]] = {
    "The match": (plots.calibration, "The answer's values on the measurements, and below how far they are off."),
    "Training curves": (plots.curves, "Each trial's values, with a mark where it ended or was stopped."),
    "Trade-offs": (plots.front, "The trials as measured. Dashes mark limits."),
    "Progress": (plots.convergence, "The best that the feasible trials had reached at each point of the study."),
    "What matters": (plots.importance, "Each parameter's share of the variation, according to a model of the trials."),
    "Effects": (
        plots.partial_dependence,
        "The prediction, averaged over the other parameters. Dashes mark the answer.",
    ),
    "Can the model be trusted?": (plots.held_out, "Each trial predicted by a model that has not seen it."),
    "The search distribution": (plots.schedule, "How its fit changed over the run."),
}


def report(study: str, page: str) -> None:
    """Write a study as one HTML page, with plots."""
    if Path(page).suffix.lower() not in (".html", ".htm"):
        raise InvalidValue(f"Cannot write the report to {page}: the name must end in .html.")
    loop = fb.BOLoop.open(study)
    title = cell(Path(study).name)
    counts = ", ".join(f"{count} {state}" for state, count in Counter(trial.state for trial in loop.trials).items())
    parts = [f"<h1>{title}</h1><p>A study {cell(describe_aim(loop))}. Trials: {cell(counts or 'none')}.</p>"]
    try:
        result = loop.result()
    except NoResult as error:
        parts.append(f"<p>{cell(error)}</p>")
    else:
        parts += [
            "<h2>The answer</h2>",
            result._repr_html_(),
            _front(result),
            *(_section(name, *plot, result) for name, plot in _PLOTS.items()),
        ]
    document = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>{''.join(parts)}{_trials(loop)}</body></html>"
    )
    try:
        Path(page).write_text(document, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise FbmcoError(f"Cannot write {page}: {error.strerror}.") from error
    print(f"Wrote {page}.")


def _section(title: str, plot: Callable[[fb.Result], Any], caption: str, result: fb.Result) -> str:
    """Nothing, where the study has too few trials for the plot, or not that kind of strategy."""
    try:
        figure = plot(result)
    except MissingExtra:
        raise
    except FbmcoError:
        return ""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show what the plots' font cannot
        figure.savefig(picture := io.BytesIO(), format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return (
        f'<h2>{title}</h2><p>{caption}</p><img alt="{title}" width="{figure.get_figwidth() * 96:.0f}" src="{source}">'
    )


def _front(result: fb.Result) -> str:
    if result.objectives < 2 or not result.front:
        return ""
    caption = "No other feasible trial is as good in every objective, and better in one."
    return f"<h2>The front</h2><p>{caption}</p>{_table(result, result.front[:_MOST_ROWS])}"


def _trials(loop: fb.BOLoop) -> str:
    cut = f"<p>The last {_MOST_ROWS:,}; fbmco export gives all.</p>" if len(loop.trials) > _MOST_ROWS else ""
    return f"<h2>Trials</h2>{cut}{_table(loop, loop.trials[-_MOST_ROWS:])}"


def _table(source: fb.BOLoop | fb.Result, trials: list[fb.Trial]) -> str:
    header, *rows = trial_table(source, trials, ["state", "origin"])
    return f'<div class="wide">{table(header, rows)}</div>'
