"""The Pareto front and its hypervolume."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

import fbmco as fb
from fbmco._utils.checks import check_option
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.plots.canvas import ANSWER, INFEASIBLE, LEGEND, Source, as_result, mark, panels
from fbmco.plots.scales import value_scale
from fbmco.plots.text import plain
from fbmco.plots.under_uncertainty import with_statistics
from fbmco.problem import Goals
from fbmco.problem.pareto import hypervolume, pareto_ranks, reference_point, running_hypervolume
from fbmco.tables.metric_columns import as_numbers, number_names
from fbmco.trial import FINISHED

_DOMINATED = {"marker": ".", "color": "grey", "alpha": 0.7}
_MAX_METRICS = 4  # which make six panels
_MAX_VOLUMES = 200  # for one curve
_MAX_EXACT = 5  # objectives, in whose number an exact volume takes exponential time


def front(source: Source, metrics: Sequence[str] | None = None) -> Any:
    """Plot the Pareto front in pairs of metrics, with the dominated and the infeasible trials.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        metrics: Two or more metrics, with a panel for each pair. By default they are the first four objectives, or the
            only objective against each outcome constraint.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If there are not two metrics, or one is unknown.
        NoResult: If no trial has succeeded.
        MissingExtra: If matplotlib is not installed.
    """
    result = with_statistics(as_result(source))
    pairs = _pairs(result, metrics)
    figure, grid = panels(len(pairs), size=(5.5, 4.2) if len(pairs) == 1 else (4.0, 3.4))
    done = [trial for trial in result.trials if trial.state == "done" and trial._at_target_fidelity]
    members = {trial.number for trial in result.front}
    others = [trial for trial in done if trial.number not in members]
    by_model = ", by the model" * result.estimated
    answer = "least infeasible" if not result.feasible else "balanced choice" if result._is_balanced else "answer"
    kinds = {
        "infeasible": ([trial for trial in others if not trial.feasible], INFEASIBLE),
        "dominated" + by_model: ([trial for trial in others if trial.feasible], _DOMINATED),
        ("front" if result.objectives else "feasible") + by_model: (
            result.front if result.objectives != 1 else [],
            {"marker": "o", "color": "tab:blue", "markersize": 5},
        ),
        answer: ([result.trials[result.number]], ANSWER),
    }
    whole = result._goals
    goals = whole.by_column
    for axes, pair in zip(grid, pairs, strict=True):
        for label, (trials, style) in kinds.items():
            if trials:
                x, y = (_column(trials, name, whole) for name in pair)
                mark(axes, x, y, [trial.number for trial in trials], label=label, **style)
        for name, which, line in zip(pair, "xy", (axes.axvline, axes.axhline), strict=True):
            bounds = [bound for bound in goals[name].bounds if math.isfinite(bound)] if name in goals else []
            for bound in bounds:
                line(bound, color="tab:red", linestyle="--", linewidth=1)
            values = np.r_[_column(done, name, whole), bounds]
            if np.isfinite(values).any():
                value_scale(axes, values[np.isfinite(values)], which)
            getattr(axes, f"set_{which}label")(plain(name) + (f" ({goals[name].in_words()})" if name in goals else ""))
    columns = 2 if result.estimated else 4
    figure.legend(*grid[0].get_legend_handles_labels(), ncols=columns, handletextpad=0.1, columnspacing=1, **LEGEND)
    return figure


def hypervolumes(results: list[fb.Result]) -> Callable[[fb.Result], Array]:
    """Return a function that gives a run's hypervolume after each trial, from a shared reference point."""
    goals = results[0]._goals
    if any(result._goals.objectives != goals.objectives for result in results):
        raise InvalidValue(f"Runs that are compared must all have the objectives {goals.objectives}.")

    def losses(result: fb.Result) -> Array:
        """Return the objectives to minimise, infinite for a trial that does not count."""
        finished = (trial for trial in result.trials if trial.state in FINISHED)
        rows = [goals.row(goals.with_squares(t.metrics) if result._can_be_answer(t) else {}) for t in finished]
        points = (goals.signs * np.reshape(rows, (-1, len(goals.columns))))[:, : len(goals.objectives)]
        return np.where(np.isnan(points).any(axis=1, keepdims=True), np.inf, points)

    counted = [points[np.isfinite(points[:, 0])] for points in map(losses, results)]
    fronts = np.vstack([points[pareto_ranks(points) == 0] for points in counted])
    reference = reference_point(fronts, np.vstack(counted), 0.1) if len(fronts) else np.zeros(fronts.shape[1])

    def curve(result: fb.Result) -> Array:
        points = losses(result)
        if len(reference) > _MAX_EXACT:
            return running_hypervolume(points, reference, np.random.default_rng(0))
        volumes = np.zeros(len(points))
        for count in np.unique(np.linspace(1, len(points), _MAX_VOLUMES).round().astype(int)):
            volumes[count - 1 :] = hypervolume(points[:count], reference)
        return volumes

    return curve


def _pairs(result: fb.Result, metrics: Sequence[str] | None) -> list[tuple[str, str]]:
    if metrics is None:
        columns = result._goals.columns
        if result.objectives == 1:
            pairs = [(limit, columns[0]) for limit in columns[1:7]]
        else:
            pairs = list(combinations(columns[: min(result.objectives or len(columns), _MAX_METRICS)], 2))
    else:
        for name in [metrics] if isinstance(metrics, str) else metrics:
            check_option("A metric", name, number_names(result._goals, result.trials))
        pairs = [] if isinstance(metrics, str) else list(combinations(metrics, 2))
    if not pairs:
        raise InvalidValue("A Pareto front needs two metrics. Give the study goals, or name two in a list.")
    return pairs


def _column(trials: list[fb.Trial], name: str, goals: Goals) -> Array:
    return np.array([as_numbers(trial.metrics, goals).get(name, np.nan) for trial in trials])
