"""The observed trials, without a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbmco._utils.global_state import optional_import
from fbmco._utils.types import Array
from fbmco.plots.canvas import (
    ANSWER,
    FAILED,
    FORECAST,
    INFEASIBLE,
    SUSPECT,
    Parameter,
    Source,
    as_result,
    chosen,
    mark,
    panels,
    parameter_panels,
)
from fbmco.plots.fitted import Observed
from fbmco.plots.scales import BrokenScale, value_scale
from fbmco.plots.text import plain
from fbmco.space import Space

_MAX_PANELS = 60
_MAX_AXES = 10
_INACTIVE = -0.12  # its height, where an axis runs from 0 to 1
_MAX_NAMES = 16  # along one of those


def slices(source: Source, names: str | Sequence[str] | None = None, *, metric: str | None = None) -> Any:
    """Plot the observed values against each parameter. Failed trials lie along an edge.

    A pruned run is a triangle, at the value that it was forecast to reach.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        names: The parameters to show, by default the first sixty.
        metric: The metric to show, by default the first objective.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If a parameter or the metric is unknown.
        NoResult: If no trial has succeeded.
        MissingExtra: If matplotlib is not installed.
    """
    result = as_result(source)
    measured = Observed(result, metric)
    history = measured.history
    shown = chosen(result.space, names, _searched(result.space)[:_MAX_PANELS])
    figure, grid = parameter_panels(shown, measured.label)
    values = measured.values
    is_done = np.array([trial.state == "done" for trial in result.trials]) & history.done
    is_feasible = np.array([trial.feasible for trial in result.trials])
    is_answer = np.arange(len(history)) == result.number
    dots = {"marker": ".", "alpha": 0.6, "markeredgewidth": 0, "markersize": 8 if is_done.sum() < 300 else 4}
    kinds = [(is_done & is_feasible, dots), (is_done & ~is_feasible, INFEASIBLE), (is_answer, ANSWER)]
    rarer = [(measured.is_discounted, SUSPECT), (measured.is_forecast & history.done & ~is_answer, FORECAST)]
    kinds += [kind for kind in rarer if kind[0].any()]
    exists = result.space.active(history.x)
    for axes, parameter in zip(grid, shown, strict=True):
        active = exists[:, parameter.column]
        at = parameter.jitter(history.x[:, parameter.column])
        for mask, style in kinds:
            rows = np.flatnonzero(mask & active)
            mark(axes, *parameter.pair(at[rows], values[rows]), rows, **style)
        if len(rows := np.flatnonzero(history.failed & ~history.done & active)):
            edge = axes.get_yaxis_transform() if parameter.is_long else axes.get_xaxis_transform()
            mark(axes, *parameter.pair(at[rows], np.ones(len(rows))), rows, transform=edge, clip_on=False, **FAILED)
        value_scale(axes, values[~np.isnan(values)], "x" if parameter.is_long else "y")
    return figure


def parallel_coordinates(source: Source, names: Sequence[str] | None = None, *, metric: str | None = None) -> Any:
    """Plot a line for each trial, across its parameters to its value. Darker is better.

    A pruned run is dashed, and ends at its forecast. An inactive parameter is drawn below its axis.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        names: The parameters to show, by default the first ten.
        metric: The metric to show, by default the first objective.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If a parameter or the metric is unknown.
        NoResult: If no trial has succeeded.
        MissingExtra: If matplotlib is not installed.
    """
    result = as_result(source)
    measured = Observed(result, metric)
    history = measured.history
    shown = chosen(result.space, names, _searched(result.space)[:_MAX_AXES])
    rows = np.flatnonzero(history.usable)
    rows = rows[np.argsort(-history.y[rows], kind="stable")]  # the best are drawn last
    columns = [parameter.column for parameter in shown]
    values = measured.sign * history.y[rows]
    scale = BrokenScale(values)
    heights, marks = scale.forward(values), scale.ticks() if np.ptp(values) else values[:1]
    is_active = result.space.active(history.x[rows])[:, columns]
    units = np.where(is_active, history.x[rows][:, columns].clip(-0.05, 1.05), _INACTIVE)
    table = np.column_stack([units, (heights - heights.min()) / (np.ptp(heights) or 1)])
    places = np.arange(table.shape[1])
    figure, (axes,) = panels(1, size=(min(1.7 * len(places), 11.0), 5.2))
    letters = int(min(1.7, 11.0 / len(places)) * 13)
    ranks = np.linspace(0, 1, len(rows)) if len(rows) > 1 else np.ones(1)
    colours = optional_import("matplotlib", "plots").colormaps["Blues"](0.25 + 0.75 * ranks**3)
    colours[:, 3] = min(0.6, 60 / len(rows)) + 0.4 * (np.arange(len(rows)) >= len(rows) - 10)
    lines = optional_import("matplotlib.collections", "plots").LineCollection
    segments = np.stack(np.broadcast_arrays(places, table), axis=2)
    dashes = ["dashed" if is_pruned else "solid" for is_pruned in measured.is_forecast[rows]]
    axes.add_collection(lines(segments, colors=colours, linewidths=1, linestyles=dashes, rasterized=len(rows) > 100))
    axes.plot(places, table[rows == result.number].T, color=ANSWER["color"], linewidth=2)
    mark(axes, np.tile(places, len(rows)), table.ravel(), np.repeat(rows, len(places)), visible=False)
    labels = [
        _ticks(parameter) | ({} if is_always else {_INACTIVE: "inactive"})
        for parameter, is_always in zip(shown, map(all, is_active.T), strict=True)
    ]
    labels.append({(scale.forward(v) - heights.min()) / (np.ptp(heights) or 1): f"{v:.4g}" for v in marks})
    backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    for place, ticks in enumerate(labels):
        axes.axvline(place, color="black", linewidth=0.8)
        for height, text in ticks.items():
            label = plain(text, letters, 3 if len(ticks) <= 8 else 2 if len(ticks) <= 12 else 1)
            axes.text(place + 0.03, height, label, va="center", fontsize="x-small", bbox=backing)
    headings = [*(plain(parameter.name, letters - 2) for parameter in shown), measured.label.replace("\n", " ")]
    axes.set_xticks(places, headings, fontsize="small")
    axes.set(xlim=(-0.1, places[-1] + 0.5), ylim=(min(table.min(), 0) - 0.06, 1.06), yticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    return figure


def _searched(space: Space) -> list[str]:
    return [name for name in space.names if name not in space.target_fidelity]


def _ticks(parameter: Parameter) -> dict[float, str]:
    if parameter.is_choice:
        count = len(parameter.names)
        return {(at + 0.5) / count: parameter.names[at] for at in range(0, count, -(-count // _MAX_NAMES))}
    units: Array = parameter.grid(5)
    numbers = parameter.scale.from_unit(units)
    return {unit: f"{parameter.dimension.value(number):.4g}" for unit, number in zip(units, numbers, strict=True)}
