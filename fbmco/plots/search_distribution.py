"""How the search distribution q changed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import fbmco as fb
from fbmco._utils.global_state import optional_import
from fbmco.errors import InvalidValue
from fbmco.plots.canvas import FAILED, Source, as_result, chosen, panels
from fbmco.plots.text import plain
from fbmco.results.search_distribution import Generation
from fbmco.trial import WITH_RESULT

_NINETY_PERCENT = np.sqrt(-2 * np.log(0.1))  # the radius that holds so much of a standard normal in the plane


def ellipses(source: Source, names: Sequence[str] | None = None) -> Any:
    """Plot how the search distribution moved: its components' 90% ellipses, for up to ten generations.

    Args:
        source: A `Result` or a `BOLoop` of the strategy "fit-based", "immediate" or "cross-entropy".
        names: Two ordered parameters, by default the first two.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If the study has no search distribution, or there are not two ordered parameters to show.
        NoResult: If no trial has succeeded.
        MissingExtra: If matplotlib is not installed.
    """
    result = as_result(source)
    generations = _generations(result)
    space = result.space
    ordered = generations[0].q._masked.mixture.chart.ordered.tolist()
    shown = chosen(space, names, [space.names[column] for column in ordered[:2]])
    if len(shown) != 2 or any(parameter.column not in ordered for parameter in shown):
        raise InvalidValue(f"Ellipses need two ordered parameters, out of {[space.names[c] for c in ordered]}.")
    figure, (axes,) = panels(1, size=(5.6, 4.4))
    colours = optional_import("matplotlib.cm", "plots").ScalarMappable(cmap="viridis")
    colours.set_clim(0, len(result.trials))
    dots = {"marker": ".", "color": "lightgrey", "linestyle": "none"}
    for states, style in ((WITH_RESULT, dots), (["failed"], FAILED)):
        tried = [t._params for t in result.trials if t.state in states and all(p.name in t._params for p in shown)]
        axes.plot(*([p.dimension.number(params[p.name]) for params in tried] for p in shown), **style)
    pair = [ordered.index(p.column) for p in shown]
    angles = np.linspace(0, 2 * np.pi, 100)
    # The early generations change most, so more of them are shown.
    for index in np.unique(np.geomspace(1, len(generations), 10).round().astype(int)) - 1:
        q = generations[index].q._masked.mixture
        colour = colours.to_rgba(generations[index].trial)
        for weight, mean, covariance in zip(q.weights, q.means, q.covariances, strict=True):
            root = np.linalg.cholesky(covariance[np.ix_(pair, pair)])
            ring = mean[pair, None] + _NINETY_PERCENT * root @ [np.cos(angles), np.sin(angles)]
            x, y = (p.positions(units) for p, units in zip(shown, ring, strict=True))
            axes.plot(x, y, color=colour, linewidth=0.3 + 1.5 * weight)
    for parameter, which in zip(shown, "xy", strict=True):
        parameter.label(axes, which)
        getattr(axes, f"set_{which}lim")(parameter.positions(np.array([0.0, 1.0])))
    figure.colorbar(colours, ax=axes, label="trial")
    return figure


def schedule(source: Source) -> Any:
    """Plot each generation's inverse temperature β, effective sample size and stacking weights, where it has them.

    Args:
        source: A `Result` or a `BOLoop` of the strategy "fit-based", "immediate" or "cross-entropy".

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If the study has no search distribution.
        NoResult: If no trial has succeeded.
        MissingExtra: If matplotlib is not installed.
    """
    generations = _generations(as_result(source))
    labels = {"beta": "β", "ess": "effective sample size", "stacking": "stacking weight"}
    series = {
        field: [(g.trial, getattr(g, field)) for g in generations if getattr(g, field) is not None] for field in labels
    }
    series = {field: points for field, points in series.items() if points}
    figure, grid = panels(max(len(series), 1), 1, (6.4, 2.1), sharex=True)
    for axes, (field, points) in zip(grid, series.items(), strict=False):
        trials, values = zip(*points, strict=True)
        if field == "stacking":
            parts = list(values[-1])
            weights = [[shares.get(part, 0) for shares in values] for part in parts]
            axes.stackplot(trials, weights, labels=map(plain, parts), step="post")
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
        else:
            axes.plot(trials, values, ".-")
            axes.set_yscale("log" if field == "beta" else "linear")
        axes.set_ylabel(labels[field])
    grid[-1].set_xlabel("trial")
    return figure


def _generations(result: fb.Result) -> list[Generation]:
    if result.q is None or not result.q.history:
        raise InvalidValue('This study has no search distribution. "fit-based", "immediate" and "cross-entropy" do.')
    return result.q.history
