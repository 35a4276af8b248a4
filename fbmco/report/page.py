"""The report's sections and captions."""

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
from fbmco.report.shell_terms import in_shell_terms
from fbmco.report.summary import describe_front, describe_goals
from fbmco.results.html import render
from fbmco.results.result import as_html
from fbmco.space.summary import in_words

_Section = tuple[str, str, figures.Picture]  # with its heading and caption

_MAX_ROWS = 5000
_TOP = 10
_MAX_TRACEBACKS = 50
_MAX_OBJECTIVES = 3
_CAPTIONS = {
    "Calibration": "The answer's values on the measurements, and below them the residuals.",
    "Learning curves": "Each trial's values, with a mark where it ended or was stopped.",
    "Trade-offs": "The trials as measured. Dashes mark limits.",
    "Progress": "The line is the best that the feasible trials had reached. Point at a trial in any plot to see its "
    "settings.",
    "Results by parameter": "Each trial as measured, with no model. The star is the answer, a ring an infeasible "
    "trial, a diamond a suspect reading, a triangle a pruned run's forecast, and a cross on the edge a failure. The "
    "other parameters vary from point to point. A grey band breaks an axis.",
    "Parallel coordinates": "Each line is a trial, across its settings to its result. Darker is better, and orange is "
    "the answer. A dashed one was pruned, and ends at its forecast. At most the ten most important parameters are "
    "shown.",
    "Parameter importance": "Each parameter's share of the variance, according to a model of the trials, with its "
    "95% interval.",
    "Partial dependence": "The prediction, averaged over feasible values of the other parameters. The band is the "
    "model's 95% interval for that average. Dashes mark the answer.",
    "Response surface": "The prediction over the two most important parameters, averaged over the others. Yellow is "
    "better. Dots are trials, and far from them the colour is uncertain.",
    "Cross-validation": "Each trial predicted by a model that has not seen its settings. If the points lie along "
    "the diagonal, the model's plots above are reliable. A bar is the model's 95% interval for the true value, to "
    "which any noise in the measurements adds.",
    "The search distribution": "How its fit changed over the run.",
}
_CAPTIONS_UNDER_UNCERTAINTY = _CAPTIONS | {
    "Trade-offs": "Each trial's design, at the model's estimate of its statistics. Dashes mark limits.",
    "Progress": "Each trial's design, at today's estimate of its statistic. The line is the best feasible one so far.",
    "Partial dependence": _CAPTIONS["Partial dependence"].replace("The prediction", "A design's predicted statistic"),
    "Response surface": _CAPTIONS["Response surface"].replace("The prediction", "A design's predicted statistic"),
}


def write_report(study: str, page: str) -> None:
    """Write a study as one HTML page, with plots."""
    if Path(page).suffix.lower() not in (".html", ".htm"):
        raise InvalidValue(f"Cannot write the report to {page}: the name must end in .html.")
    loop = fb.BOLoop.open(study)
    document = _document(loop)
    try:
        Path(page).expanduser().write_text(document, encoding="utf-8", errors="backslashreplace", newline="\n")
    except OSError as error:
        raise FbmcoError(f"Cannot write {page}: {error.strerror}.") from error


def _document(loop: fb.BOLoop) -> str:
    style, script = (resources.files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("css", "js"))
    trials = loop.trials
    return render(
        "report/page.html",
        style=style,
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        title=loop._study.storage.title,
        goals=describe_goals(loop),
        counts=", ".join(f"{count:,} {state}" for state, count in Counter(trial.state for trial in trials).items()),
        parameters=in_words(loop.space),
        latest=tables.of_trials(loop, trials[-_MAX_ROWS:]),
        failures=[trial for trial in trials if trial.traceback][-_MAX_TRACEBACKS:],
        is_cut=len(trials) > _MAX_ROWS,
        **_answer(loop),
    )


def _answer(loop: fb.BOLoop) -> dict[str, Any]:
    try:
        result = loop.result()
    except NoResult as error:
        return {"answer": None, "no_result": in_shell_terms(str(error))}
    heading, caption, best = _best_trials(result)
    return {
        "answer": result.number,
        "result": as_html(result, in_shell_terms),
        "best_heading": heading,
        "best_caption": caption,
        "best": best,
        "plots": filter(None, _plots(result)),
    }


def _best_trials(result: fb.Result) -> tuple[str, str, tables.TrialTable]:
    if result.objectives > 1:
        front = tables.of_trials(result, result.front[:_MAX_ROWS], result.front_estimates)
        return "The Pareto front", describe_front(result), front
    if result.space.is_uncertain:  # the lowest values are only lucky scenarios
        draws = [result.trials[number] for number in result.replicates or [result.number]]
        return "Trials at the answer", "Each is in a scenario of its own.", tables.of_trials(result, draws)
    sign = 1 if result.direction == "minimize" else -1
    counted = (trial for trial in result.trials if trial.state == "done" and result._can_be_answer(trial))
    top = sorted(counted, key=lambda trial: sign * (trial.value or 0))[:_TOP]
    return "Top trials", "The best feasible results, as measured.", tables.of_trials(result, top)


def _plots(result: fb.Result) -> Iterator[_Section | None]:
    yield _section("Calibration", plots.calibration, result)
    yield _section("Learning curves", plots.curves, result)
    yield _section("Trade-offs", plots.front, result)
    yield _section("Progress", plots.convergence, result)
    metrics: list[Any] = result._goals.objectives if result.objectives > 1 else [None]
    for metric in metrics[:_MAX_OBJECTIVES]:
        try:
            ranked = list(plots.parameter_importance(result, metric=metric))
        except FbmcoError:
            ranked = list(result.space.names)
        shown = [name for name in result.space.names if name in [*ranked, *result.space.uncertain][:10]]
        yield _section("Results by parameter", plots.slices, result, metric=metric)
        yield _section("Parallel coordinates", plots.parallel_coordinates, result, names=shown, metric=metric)
        yield _section("Parameter importance", plots.importance, result, metric=metric)
        yield _section("Partial dependence", plots.partial_dependence, result, names=ranked[:9], metric=metric)
        yield _section("Response surface", plots.surface, result, metric=metric)
        yield _section("Cross-validation", plots.held_out, result, metric=metric)
    yield _section("The search distribution", plots.schedule, result)


def _section(name: str, plot: Callable[..., Any], result: fb.Result, **options: Any) -> _Section | None:
    """Render a plot, or nothing if the study has too few trials or is of another kind."""
    try:
        figure = plot(result, **options)
    except MissingExtra:
        raise
    except FbmcoError:
        return None
    title = f"{name} ({options['metric']})" if options.get("metric") else name
    caption = (_CAPTIONS_UNDER_UNCERTAINTY if result.space.is_uncertain else _CAPTIONS)[name]
    return title, caption, figures.picture_of(figure, title, is_joined=plot is plots.parallel_coordinates)
