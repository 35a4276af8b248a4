"""Which parameters matter, and how."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbmco._types import Array
from fbmco.plots.canvas import Source, as_result, chosen, panels, plain
from fbmco.plots.fitted import Fitted
from fbmco.space import sample


def parameter_importance(source: Source, *, metric: str | None = None) -> dict[str, float]:
    """Shares that sum to 1, largest first: each parameter's total Sobol index under the model.

    That is the variance which it causes over the feasible space, interactions included.
    """
    return _importance(Fitted(as_result(source), metric))


def importance(source: Source, *, metric: str | None = None) -> Any:
    """`parameter_importance` as bars, for the first twenty."""
    model = Fitted(as_result(source), metric)
    shares = dict(list(_importance(model).items())[:20])
    figure, (axes,) = panels(1, size=(5.5, 1 + 0.3 * len(shares)))
    axes.bar_label(
        axes.barh(range(len(shares)), list(shares.values()), tick_label=list(map(plain, shares))), fmt="%.2f", padding=3
    )
    axes.invert_yaxis()
    axes.set_xlabel("share of the variance" + ("" if model.label == "value" else f" of {model.label}"))
    return figure


def partial_dependence(source: Source, names: str | Sequence[str] | None = None, *, metric: str | None = None) -> Any:
    """The prediction along each parameter, by default the nine most important, averaged over the others.

    The band holds the middle half of the predictions, and the dashed line marks the answer.
    """
    result = as_result(source)
    model = Fitted(result, metric)
    space = result.space
    shown = chosen(space, names, [] if names else list(_importance(model))[:9])
    figure, grid = panels(len(shown), size=(3.3, 2.6), sharey=True)
    others = sample(space, 1024, np.random.default_rng(0))
    for axes, parameter in zip(grid, shown, strict=True):
        rows = others[space.active(others)[:, parameter.column]][:64]
        units = parameter.grid(40)
        parameter.label(axes)
        if not len(rows):
            continue
        x = np.repeat(rows, len(units), axis=0)
        x[:, parameter.column] = np.tile(units, len(rows))
        values = model.predict(x)[1].reshape(len(rows), -1)
        at = parameter.positions(units)
        # Under a logarithmic warp a small overshoot is a huge value, and would own the average.
        values = model.sign * np.minimum(model.sign * values, np.nanmax(model.history.y))
        low, high = np.quantile(values, [0.25, 0.75], axis=0)
        if parameter.is_choice:
            axes.vlines(at, low, high, alpha=0.2, linewidth=12)
        else:
            axes.fill_between(at, low, high, alpha=0.2, linewidth=0)
        axes.plot(at, values.mean(axis=0), "o" if parameter.is_choice else "-")
        if parameter.name in result.params:
            axes.axvline(parameter.positions(model.answer[parameter.column]), color="grey", linestyle="--", linewidth=1)
    for axes in grid[::3]:
        axes.set_ylabel(model.label)
    return figure


def _importance(model: Fitted) -> dict[str, float]:
    """Jansen's estimator: half the mean squared change when one parameter alone is drawn again."""
    space = model.space
    rng = np.random.default_rng(0)
    x = sample(space, 1024, rng)
    other = sample(space, 1024, rng)
    # An inactive parameter rests at its centre, but needs a fair value if a change of parent wakes it.
    x, other = (np.where(space.active(points), points, rng.random(points.shape)) for points in (x, other))

    def predicted(points: Array) -> Array:
        return model.posterior.predict(points)[0]

    before = predicted(x)
    changes = np.zeros(len(space))
    for column in np.flatnonzero(space.sizes > 1):
        changes[column] = np.mean((predicted(np.where(np.arange(len(space)) == column, other, x)) - before) ** 2)
    return {space.names[i]: float(changes[i] / (changes.sum() or 1)) for i in np.argsort(-changes, kind="stable")}
