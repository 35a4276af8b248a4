"""The best value against the trial's number, or against the cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import fbmco as fb
from fbmco._utils.types import Array, Mask
from fbmco.errors import InvalidValue
from fbmco.plots.canvas import (
    FAILED,
    INFEASIBLE,
    LEGEND,
    SUSPECT,
    Source,
    as_result,
    mark,
    panels,
)
from fbmco.plots.pareto import hypervolumes
from fbmco.plots.scales import log_scale, value_scale
from fbmco.plots.text import plain
from fbmco.plots.under_uncertainty import with_statistics
from fbmco.trial import FINISHED

Runs = Source | Sequence[Source]


def convergence(runs: Runs | Mapping[str, Runs], *, optimum: float | None = None) -> Any:
    """Plot the best value so far against the number of trials, or against the cost if every run has a `Cost`.

    With several objectives it shows the hypervolume of the feasible trials, up to one reference point for all runs:
    just beyond the worst on their Pareto fronts. Only trials at the target fidelity are shown.

    Args:
        runs: A `Result` or a `BOLoop`, shown with its trials; a list of them, shown as their median and quartiles; or a
            dict of either, to compare them by label.
        optimum: The best possible value, if it is known. The plot then shows the distance from it (the regret).

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If there is no run or no objective, or multi-objective runs have different objectives.
        NoResult: If no trial of a loop has succeeded.
        MissingExtra: If matplotlib is not installed.

    Examples:
        >>> import fbmco as fb
        >>> from fbmco import plots
        >>> figure = plots.convergence(fb.minimize(lambda x: x[0] ** 2, [(-1, 2)], budget=4))
        >>> figure.axes[0].get_xlabel()
        'trial'
    """
    groups = runs if isinstance(runs, Mapping) else {"best so far": runs}
    grouped = {label: _results(label, group) for label, group in groups.items()}
    first = next(iter(grouped.values()), [None])[0]
    if first is None or not first.objectives:
        raise InvalidValue("There is no objective whose progress could be shown.")
    volumes = hypervolumes([result for group in grouped.values() for result in group]) if first.objectives > 1 else None
    by_cost = first.budget if all(result.budget for results in grouped.values() for result in results) else None
    figure, (axes,) = panels(1, size=(6.4, 3.8))
    shown = []
    handles = []
    names = []

    def measured(values: Array) -> Array:
        return values if optimum is None else np.abs(values - optimum)

    for label, results in grouped.items():
        values = [_values(result) for result in results]
        better = np.fmin if results[0].direction == "minimize" else np.fmax
        attained = [np.where(_can_be_answer(result), v, np.nan) for result, v in zip(results, values, strict=True)]
        curves = [volumes(result) for result in results] if volumes else map(better.accumulate, attained)
        numbers = np.array([trial.number for trial in results[0].trials if trial.state in FINISHED])
        places = [
            _spent(r) if by_cost else numbers if len(results) == 1 else np.arange(len(v))
            for r, v in zip(results, values, strict=True)
        ]
        count = places[0] if len(results) == 1 else np.unique(np.concatenate(places))
        reached = (
            np.r_[np.nan, curve][np.searchsorted(own, count, "right")]
            for curve, own in zip(curves, places, strict=True)
        )
        best = measured(np.array(list(reached)))
        (low, middle, high) = np.quantile(best, [0.25, 0.5, 0.75], axis=0)
        handles += axes.step(count, middle, where="post")
        names.append(plain(label))
        axes.fill_between(count, low, high, step="post", alpha=0.2, color=handles[-1].get_color(), linewidth=0)
        shown += [low, high]
        if len(groups) == len(results) == 1 and not volumes:
            shown.append(measured(values[0]))
            at_target = np.array([t._at_target_fidelity for t in results[0].trials if t.state in FINISHED])
            shown[-1] = np.where(at_target, shown[-1], np.nan)
            feasible = _feasible(results[0]) | ~at_target
            dots = {"marker": ".", "color": "grey", "alpha": 0.6}
            suspect = np.isin(numbers, list(results[0]._discounted))
            plain_ones = feasible & ~suspect
            handles.append(mark(axes, count[plain_ones], shown[-1][plain_ones], numbers[plain_ones], **dots))
            names.append("design, by the model" if first.space.is_uncertain else "trial")
            if suspect.any():
                handles.append(mark(axes, count[suspect], shown[-1][suspect], numbers[suspect], **SUSPECT))
                names.append("suspect")
            if np.any(~feasible & ~np.isnan(values[0])):
                handles.append(mark(axes, count[~feasible], shown[-1][~feasible], numbers[~feasible], **INFEASIBLE))
                names.append("infeasible")
            if (failed := np.isnan(values[0])).any():
                on_top = {"transform": axes.get_xaxis_transform(), "clip_on": False}
                handles.append(mark(axes, count[failed], np.ones(failed.sum()), numbers[failed], **on_top, **FAILED))
                names.append("failed")
    every = np.concatenate(shown)
    every = every[np.isfinite(every)]
    if optimum is None and len(every):
        value_scale(axes, every)
    elif every.any() and every.max() > 100 * every[every > 0].min():  # a distance is never a percentage
        log_scale(axes, every)
    quantity = "hypervolume" if volumes else plain(first._title(first._goals.objectives[0]))
    axes.set(
        xlabel=f"cost ({plain(by_cost.unit)})" if by_cost else "trial",
        ylabel=quantity if optimum is None else "distance from the optimum",
    )
    if not any(result.feasible for results in grouped.values() for result in results):
        axes.set_title("nothing is feasible", fontsize="medium")
    if by_cost:
        axes.set_xlim(left=0)
    axes.xaxis.get_major_locator().set_params(integer=not by_cost)
    figure.legend(handles, names, ncols=4, **LEGEND)
    return figure


def _results(label: str, group: Runs) -> list[fb.Result]:
    results = [with_statistics(as_result(run)) for run in (group if isinstance(group, Sequence) else [group])]
    if not results:
        raise InvalidValue(f"There are no runs for {label!r}.")
    return results


def _values(result: fb.Result) -> Array:
    return np.array([trial.value for trial in result.trials if trial.state in FINISHED], dtype=float)


def _feasible(result: fb.Result) -> Mask:
    return np.array([trial.feasible for trial in result.trials if trial.state in FINISHED])


def _can_be_answer(result: fb.Result) -> Mask:
    return np.array([result._can_be_answer(trial) for trial in result.trials if trial.state in FINISHED])


def _spent(result: fb.Result) -> Array:
    return np.cumsum([trial.cost or 0.0 for trial in result.trials if trial.state in FINISHED])
