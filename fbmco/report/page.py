"""What the report says, and in which order."""

from __future__ import annotations

import base64
import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import fbmco as fb
from fbmco import plots
from fbmco.errors import FbmcoError, InvalidValue, MissingExtra, NoResult
from fbmco.report import figures, tables
from fbmco.report.summary import describe_aim
from fbmco.results.html import cell
from fbmco.space.summary import in_words

_MOST_ROWS = 5000
_TOP = 10
_MOST_OBJECTIVES = 3
_CAPTIONS = {
    "The match": "The answer's values on the measurements, and below how far they are off.",
    "Training curves": "Each trial's values, with a mark where it ended or was stopped.",
    "Trade-offs": "The trials as measured. Dashes mark limits.",
    "Progress": "The line is the best that the feasible trials had reached. Point at a trial in any plot to see its "
    "settings.",
    "Results by parameter": "Each trial as measured, with no model. The star is the answer, a ring an infeasible "
    "trial, and a cross on the edge a failure. The other parameters vary from point to point.",
    "All at once": "Each line is a trial, across its settings to its result. Darker lines are better, and the orange "
    "one is the answer. Of more than ten parameters, it shows those that matter most.",
    "What matters": "Each parameter's share of the variation, according to a model of the trials.",
    "Effects": "The model's prediction, averaged over the other parameters. The band holds the middle half of the "
    "predictions as those others vary. It is not the model's uncertainty: a wide band means that the other parameters "
    "matter too. Dashes mark the answer.",
    "The two that matter most": "The model's prediction, averaged over the other parameters. Yellow is better. Dots "
    "are trials, and far from them the colour is a guess.",
    "Can the model be trusted?": "Each trial predicted by a model that has not seen it. If the points lie along the "
    "diagonal, the model's plots above can be believed. A bar is the model's 95% range for the true value, to "
    "which any noise in the measurements adds.",
    "The search distribution": "How its fit changed over the run.",
}


def write_report(study: str, page: str) -> None:
    """Write a study as one HTML page, with plots."""
    if Path(page).suffix.lower() not in (".html", ".htm"):
        raise InvalidValue(f"Cannot write the report to {page}: the name must end in .html.")
    document = _document(cell(Path(study).name), "".join(_body(fb.BOLoop.open(study))))
    try:
        Path(page).expanduser().write_text(document, encoding="utf-8", errors="backslashreplace", newline="\n")
    except OSError as error:
        raise FbmcoError(f"Cannot write {page}: {error.strerror}.") from error


def _document(title: str, body: str) -> str:
    """Its policy lets a browser run our own script and nothing else, and fetch nothing."""
    style, script = (resources.files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("css", "js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}"><title>{title}</title><style>{style}</style>'
        f'</head><body><h1>{title}</h1>{body}<div id="tip" hidden></div><script>{script}</script></body></html>'
    )


def _body(loop: fb.BOLoop) -> Iterator[str]:
    trials = loop.trials
    counts = ", ".join(f"{count:,} {state}" for state, count in Counter(trial.state for trial in trials).items())
    yield f"<p>A study {cell(describe_aim(loop))}. Trials: {cell(counts or 'none')}.</p>"
    parameters = "".join(f"<li>{cell(line)}</li>" for line in in_words(loop.space))
    yield f"<details><summary>What was searched</summary><ul>{parameters}</ul></details>"
    answer = None
    try:
        result = loop.result()
    except NoResult as error:
        yield f"<p>{cell(error)}</p>"
    else:
        answer = result.number
        yield f"<h2>The answer</h2>{result._repr_html_()}{_leading(result)}"
        yield from _plots(result)
    cut = f" These are the last {_MOST_ROWS:,}; fbmco export gives all." * (len(trials) > _MOST_ROWS)
    yield f"<h2>Trials</h2><p>Click a heading to sort.{cut}</p>{tables.as_html(loop, trials[-_MOST_ROWS:], answer)}"


def _leading(result: fb.Result) -> str:
    if result.objectives > 1:
        title, leading = "The front", result.front[:_MOST_ROWS]
        caption = "No other feasible trial is as good in every objective, and better in one."
    else:
        title, caption = "Top trials", "The best feasible results, as measured."
        sign = 1 if result.direction == "minimize" else -1
        counted = (trial for trial in result.trials if trial.state == "done" and trial.feasible)
        leading = sorted(counted, key=lambda trial: sign * (trial.value or 0))[:_TOP]
    return f"<h2>{title}</h2><p>{caption}</p>{tables.as_html(result, leading, result.number)}" if leading else ""


def _plots(result: fb.Result) -> Iterator[str]:
    yield _section("The match", plots.calibration, result)
    yield _section("Training curves", plots.curves, result)
    yield _section("Trade-offs", plots.front, result)
    yield _section("Progress", plots.convergence, result)
    metrics: list[Any] = result._goals.objectives if result.objectives > 1 else [None]
    for metric in metrics[:_MOST_OBJECTIVES]:
        try:
            ranked = list(plots.parameter_importance(result, metric=metric))
        except FbmcoError:
            ranked = list(result.space.names)
        leading = [name for name in result.space.names if name in ranked[:10]]
        yield _section("Results by parameter", plots.slices, result, metric=metric)
        yield _section("All at once", plots.parallel_coordinates, result, names=leading, metric=metric)
        yield _section("What matters", plots.importance, result, metric=metric)
        yield _section("Effects", plots.partial_dependence, result, names=ranked[:9], metric=metric)
        yield _section("The two that matter most", plots.surface, result, metric=metric)
        yield _section("Can the model be trusted?", plots.held_out, result, metric=metric)
    yield _section("The search distribution", plots.schedule, result)


def _section(name: str, plot: Callable[..., Any], result: fb.Result, **options: Any) -> str:
    """Nothing, where the study has too few trials for the plot, or is not of its kind."""
    try:
        figure = plot(result, **options)
    except MissingExtra:
        raise
    except FbmcoError:
        return ""
    title = f"{name} ({options['metric']})" if options.get("metric") else name
    picture = figures.as_html(figure, title, is_joined=plot is plots.parallel_coordinates)
    return f"<h2>{cell(title)}</h2><p>{_CAPTIONS[name]}</p>{picture}"
