"""Parameter importance and partial dependence."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import fbmco as fb
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.plots.canvas import ANSWER, Parameter, Source, as_result, chosen, mark, panels, parameter_panels
from fbmco.plots.fitted import Fitted
from fbmco.plots.text import plain
from fbmco.space import sample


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
    return _importance(Fitted(as_result(source), metric))


def importance(source: Source, *, metric: str | None = None) -> Any:
    """Plot the twenty greatest shares of `parameter_importance` as bars.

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
    shares = dict(list(_importance(model).items())[:20])
    names = list(map(plain, shares))
    figure, (axes,) = panels(1, size=(6.4, 1 + len(names) * (0.14 + 0.16 * max(len(n.splitlines()) for n in names))))
    axes.bar_label(axes.barh(range(len(names)), list(shares.values()), tick_label=names), fmt="%.2f", padding=3)
    axes.invert_yaxis()
    axes.set_xlabel("share of the variance" + ("" if model.label == "value" else f" of {model.label}"))
    return figure


def partial_dependence(source: Source, names: str | Sequence[str] | None = None, *, metric: str | None = None) -> Any:
    """Plot the model's prediction along each parameter, averaged over the others.

    The band is the interquartile range of the predictions as the others vary, and not the model's uncertainty. The
    dashed line marks the best params.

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
    shown = chosen(space, names, [] if names else list(_importance(model))[:9])
    figure, grid = parameter_panels(shown, model.label)
    others = sample(space, 1024, np.random.default_rng(0))
    for axes, parameter in zip(grid, shown, strict=True):
        rows = others[space.active(others)[:, parameter.column]][:64]
        if not len(rows):
            continue
        units = parameter.grid(40)
        values = _predict_grid(model, rows, [parameter], units[:, None])
        at = parameter.positions(units)
        low, high = np.quantile(values, [0.25, 0.75], axis=0)
        if parameter.is_choice:
            (axes.hlines if parameter.is_long else axes.vlines)(at, low, high, alpha=0.2, linewidth=10)
        else:
            axes.fill_between(at, low, high, alpha=0.2, linewidth=0)
        axes.plot(*parameter.pair(at, values.mean(axis=0)), "o" if parameter.is_choice else "-")
        if parameter.name in result.params:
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
    varying = [] if names else [name for name in _importance(model) if space.sizes[space.names.index(name)] > 1]
    shown = sorted(chosen(space, names, varying[:2]), key=lambda each: 0 if names else sum(map(len, each.names)))
    if len(shown) != 2 or shown[0].name == shown[1].name:
        raise InvalidValue("A surface needs two different parameters that vary. Name them in a list.")
    columns = [parameter.column for parameter in shown]
    grids = [parameter.grid(32) for parameter in shown]
    cells = np.array(list(product(*grids)))
    others = sample(space, 4096, np.random.default_rng(0))
    together = others[space.active(others)[:, columns].all(axis=1)]
    rows = (together if len(together) else others)[: np.clip(32_768 // len(cells), 1, 64)]
    values = _predict_grid(model, rows, shown, cells).mean(axis=0)
    if space.constraints or isinstance(space, fb.Candidates):
        allowed = np.vstack([others, model.history.x[model.history.allowed]])[:, columns]
        radius = [
            0.5 / len(p.names) if p.is_choice else _radius(units) for p, units in zip(shown, allowed.T, strict=True)
        ]
        values[KDTree(allowed / radius).query(cells / radius, p=np.inf)[0] > 1] = np.nan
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


def _radius(units: Array) -> float:
    """Return half the widest gap between feasible values, with a floor."""
    return max(float(np.diff(np.unique(units)).max(initial=0)) / 2 + 1e-9, 0.04)


def _predict_grid(model: Fitted, rows: Array, parameters: list[Parameter], units: Array) -> Array:
    """Predict at each of the `rows` with the parameters set to each of the `units`, (rows, units)."""
    x = np.repeat(rows, len(units), axis=0)
    x[:, [parameter.column for parameter in parameters]] = np.tile(units, (len(rows), 1))
    values = model.predict(x)[1].reshape(len(rows), -1)
    # Under a logarithmic warp a small overshoot is a huge value, and would dominate the mean.
    every = model.all_levels.y
    ceiling = np.nanmax(every) + np.nanmin(model.history.y) - np.nanmin(every)  # cheap levels may all be lower
    return model.sign * np.minimum(model.sign * values, ceiling)


def _importance(model: Fitted) -> dict[str, float]:
    """Apply Jansen's estimator: half the mean squared change when one parameter alone is redrawn."""
    space = model.space
    rng = np.random.default_rng(0)
    x = sample(space, 1024, rng)
    other = sample(space, 1024, rng)
    # An inactive parameter sits at its centre, but needs a random value if a change of parent activates it.
    x, other = (np.where(space.active(points), points, rng.random(points.shape)) for points in (x, other))
    before = model.posterior.predict(x)[0]
    changes = np.zeros(len(space))
    for column in np.flatnonzero(space.sizes > 1):
        after = model.posterior.predict(np.where(np.arange(len(space)) == column, other, x))[0]
        changes[column] = np.mean((after - before) ** 2)
    order = np.argsort(-changes, kind="stable")
    return {space.names[i]: float(changes[i] / (changes.sum() or 1)) for i in order if i not in space.fixed}
