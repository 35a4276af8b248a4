"""Parameter importance and partial dependence."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

import fbmco as fb
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.noise.variances import evenly
from fbmco.plots.averages import dependence, sobol_shares
from fbmco.plots.canvas import ANSWER, Parameter, Source, as_result, chosen, mark, panels, parameter_panels
from fbmco.plots.fitted import Fitted
from fbmco.plots.text import plain

_MAX_CHOICES = 100


def parameter_importance(source: Source, *, metric: str | None = None) -> dict[str, float]:
    """Measure how much each parameter matters, by its total Sobol index under a surrogate model.

    That is the variance which it causes over the feasible space, interactions included, in the model's warped units.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        metric: The metric to explain, by default the first objective.

    Returns:
        Each parameter's share by name, largest first. The shares sum to 1.

    Raises:
        InvalidValue: If the metric is unknown.
        NoResult: If there are not yet two different values to fit a model to.
    """
    return {name: float(shares[0]) for name, shares in sobol_shares(Fitted(as_result(source), metric)).items()}


def importance(source: Source, *, metric: str | None = None) -> Any:
    """Plot the twenty greatest shares of `parameter_importance` as bars, each with its 95% interval.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        metric: The metric to show, by default the first objective.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If the metric is unknown.
        NoResult: If there are not yet two different values to fit a model to.
        MissingExtra: If matplotlib is not installed.
    """
    model = Fitted(as_result(source), metric)
    shares = dict(list(sobol_shares(model, with_draws=20).items())[:20])
    names, table = list(map(plain, shares)), np.array(list(shares.values()))
    figure, (axes,) = panels(1, size=(6.4, 1 + len(names) * (0.14 + 0.16 * max(len(n.splitlines()) for n in names))))
    axes.barh(range(len(names)), table[:, 0], tick_label=names)
    low, high = np.quantile(table[:, 1:], [0.025, 0.975], axis=1)
    low, high = np.minimum(low, table[:, 0]), np.maximum(high, table[:, 0])
    axes.hlines(range(len(names)), low, high, color="black", linewidth=1)
    for place, (share, end) in enumerate(zip(table[:, 0], high, strict=True)):
        axes.annotate(f"{share:.2f}", (end, place), (4, 0), textcoords="offset points", va="center")
    axes.invert_yaxis()
    axes.set_xlabel("share of the variance" + ("" if model.label == "value" else f" of {model.label}"))
    return figure


def partial_dependence(source: Source, names: str | Sequence[str] | None = None, *, metric: str | None = None) -> Any:
    """Plot the model's prediction along each parameter, averaged over the others.

    Only feasible points count. The band is the 95% interval of that average, and the dashed line marks the answer.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        names: The parameters to show, by default the nine most important.
        metric: The metric to show, by default the first objective.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If a parameter or the metric is unknown.
        NoResult: If there are not yet two different values to fit a model to.
        MissingExtra: If matplotlib is not installed.
    """
    result = as_result(source)
    model = Fitted(result, metric)
    space = model.space
    shown = chosen(space, names, [] if names else list(sobol_shares(model))[:9])
    figure, grid = parameter_panels(shown, model.label)
    for axes, parameter in zip(grid, shown, strict=True):
        units = _grid(model, parameter, 40)
        centre, *draws = dependence(model, [parameter.column], units[:, None], with_draws=True)
        at = parameter.positions(units)
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        if parameter.is_choice:
            (axes.hlines if parameter.is_long else axes.vlines)(at, low, high, alpha=0.2, linewidth=10)
        else:
            axes.fill_between(at, low, high, alpha=0.2, linewidth=0)
        axes.plot(*parameter.pair(at, centre), "o" if parameter.is_choice else "-")
        if parameter.name in result._flat_params:
            line = axes.axhline if parameter.is_long else axes.axvline
            line(parameter.positions(model.answer[parameter.column]), color="grey", linestyle="--", linewidth=1)
    return figure


def surface(source: Source, names: Sequence[str] | None = None, *, metric: str | None = None) -> Any:
    """Plot the model's prediction over two parameters, averaged over the others.

    Yellow is better. It is blank where constraints or candidates allow nothing.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        names: The two parameters, by default the most important.
        metric: The metric to show, by default the first objective.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If there are not two different parameters to show, or a name is unknown.
        NoResult: If there are not yet two different values to fit a model to.
        MissingExtra: If matplotlib is not installed.
    """
    result = as_result(source)
    model = Fitted(result, metric)
    space = model.space
    varying = [] if names else [name for name in sobol_shares(model) if space.sizes[space.names.index(name)] > 1]
    shown = sorted(chosen(space, names, varying[:2]), key=lambda each: 0 if names else sum(map(len, each.names)))
    if len(shown) != 2 or shown[0].name == shown[1].name:
        raise InvalidValue("A surface needs two different parameters that vary. Name them in a list.")
    columns = [parameter.column for parameter in shown]
    grids = [_grid(model, parameter, 32) for parameter in shown]
    cells = np.array(list(product(*grids)))
    values = dependence(model, columns, cells)[0]
    across, down = shown
    height = max(4.4, 1 + down.labels_height if down.is_choice else 0) + 1.2 * across.is_long
    figure, (axes,) = panels(1, size=(6.4 + 2.4 * down.is_long, height))
    at = [parameter.positions(units) for parameter, units in zip(shown, grids, strict=True)]
    colours = "viridis" if model.sign < 0 else "viridis_r"
    mesh = axes.pcolormesh(*at, values.reshape(len(at[0]), -1).T, shading="nearest", cmap=colours, rasterized=True)
    figure.colorbar(mesh, label=f"predicted {model.label}")
    tried = np.flatnonzero(model.history.done & space.active(model.history.x)[:, columns].all(axis=1))
    x, y = (parameter.jitter(model.history.x[tried, parameter.column]) for parameter in shown)
    mark(axes, x, y, tried, marker="o", color="white", mec="black", mew=0.5, markersize=4 if len(x) < 300 else 2)
    mark(axes, x[tried == result.number], y[tried == result.number], [result.number], **ANSWER)
    across.label(axes, "x")
    down.label(axes, "y")
    return figure


def _grid(model: Fitted, parameter: Parameter, count: int) -> Array:
    """Return coordinates across a range. Among candidates they are real values, and of many choices tried ones."""
    if len(parameter.names) > _MAX_CHOICES:
        units, count = np.unique(model.history.x[model.history.done, parameter.column]), _MAX_CHOICES
    elif isinstance(model.space, fb.Candidates) and not parameter.is_choice:
        units = np.unique(model.space.some(4096, np.random.default_rng(0))[:, parameter.column])
    else:
        return parameter.grid(count)
    return units[evenly(len(units), count)]
