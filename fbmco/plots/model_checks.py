"""The posterior, and its cross-validation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from fbmco._utils.global_state import optional_import
from fbmco._utils.types import Array, Indices, Mask
from fbmco.acquisition import Acquisition, ExpectedImprovement
from fbmco.errors import InvalidValue, NoResult
from fbmco.mco.validation import folds
from fbmco.noise.variances import evenly
from fbmco.plots.canvas import FAILED, FORECAST, LEGEND, Parameter, Source, as_result, chosen, mark, panels
from fbmco.plots.fitted import MAX_TRIALS, Fitted, Observed, fit, interval
from fbmco.plots.scales import value_scale
from fbmco.space import Candidates
from fbmco.surrogates import Data

_SAME_SETTING = 0.005  # of each range


def posterior(
    source: Source,
    names: str | Sequence[str] | None = None,
    *,
    acquisition: Acquisition | None = None,
    metric: str | None = None,
) -> Any:
    """Plot the model's posterior and an acquisition function along one or two parameters.

    The other parameters are held at the best params. Trials are drawn wherever they lie in those.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        names: One or two parameters, by default the first two that vary.
        acquisition: The acquisition function, by default expected improvement.
        metric: The one metric that both are of, by default the first objective.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If a name is unknown, there are more than two, or the only one is inactive at the best params.
        NoResult: If there are not yet two different values to fit a model to.
        MissingExtra: If matplotlib is not installed.
    """
    result = as_result(source)
    model = Fitted(result, metric)
    space = model.space
    varying = [n for n, size in zip(space.names, space.sizes, strict=True) if size > 1 and n in result._flat_params]
    shown = chosen(space, names, varying[:2])
    if len({parameter.name for parameter in shown}) not in (1, 2) or len(shown) > 2:
        raise InvalidValue(f"Name one or two parameters, not {names!r}.")
    grids = [parameter.grid(300 if len(shown) == 1 else 60) for parameter in shown]
    x = np.tile(model.answer, (math.prod(map(len, grids)), 1))
    x[:, [parameter.column for parameter in shown]] = list(product(*grids))
    if len(shown) == 1 and not space.active(x)[:, shown[0].column].any():
        raise InvalidValue(f'"{shown[0].name}" is inactive at the answer. Name its parent too.')
    x = np.where(space.active(x), x, 0.5)
    scores = (acquisition or ExpectedImprovement()).scorer(model.posterior, np.random.default_rng(0))(x)
    if acquisition is None:
        scores = np.exp(scores - scores.max())
    curves = np.vstack([interval(model.posterior, model.sign, x), scores])
    # Under an equality or among candidates a slice is infeasible almost everywhere, and is still worth seeing.
    if not (space.linear.equalities.any() or isinstance(space, Candidates)):
        curves[:, ~space.feasible(x)] = np.nan
    score_label = "acquisition" if acquisition else "expected improvement, relative"
    return (_plot_1d if len(shown) == 1 else _plot_2d)(model, shown, grids, curves, score_label)


def _plot_1d(model: Fitted, shown: list[Parameter], grids: list[Array], curves: Array, score_label: str) -> Any:
    (parameter,) = shown
    history = model.history
    (low, centre, high, scores) = curves
    figure, (above, below) = panels(2, 1, (6.4, 2.5), sharex=True, height_ratios=[2, 1])
    at = parameter.positions(grids[0])
    tried = parameter.positions(history.x[:, parameter.column])
    active = model.space.active(history.x)[:, parameter.column]
    if parameter.is_choice:
        above.errorbar(at, centre, np.abs([centre - low, high - centre]), fmt="s", capsize=6, label="prediction, 95%")
        below.bar(at, scores, 0.4, color="tab:green")
    else:
        above.plot(at, centre, label="prediction")
        above.fill_between(at, low, high, alpha=0.2, linewidth=0, label="95%")
        below.plot(at, scores, color="tab:green")
    values = model.sign * history.y[history.usable & active]
    above.plot(tried[history.usable & active], values, "k.", label="trial")
    if (failed := history.failed & active).any():
        above.plot(tried[failed], np.ones(failed.sum()), transform=above.get_xaxis_transform(), clip_on=False, **FAILED)
    above.set_ylabel(model.label)
    below.set_ylabel(score_label.replace(" imp", "\nimp").replace(", ", ",\n"))
    parameter.label(below)
    figure.legend(ncols=4, **LEGEND)
    return figure


def _plot_2d(model: Fitted, shown: list[Parameter], grids: list[Array], curves: Array, score_label: str) -> Any:
    history = model.history
    (low, centre, high, scores) = curves
    figure, grid = panels(3, size=(4.2, 3.5))
    at = [parameter.positions(units) for parameter, units in zip(shown, grids, strict=True)]
    tried = np.array([parameter.positions(history.x[:, parameter.column]) for parameter in shown])
    active = model.space.active(history.x)[:, [parameter.column for parameter in shown]].all(axis=1)
    titles = {"prediction": centre, "uncertainty (half the 95% interval)": (high - low) / 2, score_label: scores}
    for axes, (title, values) in zip(grid, titles.items(), strict=True):
        # The top twentieth is cut off, or one bad corner would take all the colours.
        limit = None if values is scores else np.nanquantile(values, 0.95)
        mesh = axes.pcolormesh(*at, values.reshape(len(at[0]), -1).T, shading="nearest", vmax=limit, rasterized=True)
        figure.colorbar(mesh, extend="neither" if limit is None else "max")
        axes.plot(*tried[:, history.usable & active], "o", color="white", mec="black", markersize=4, label="trial")
        axes.plot(*tried[:, history.failed & active], **FAILED)
        axes.set_title(title, fontsize="medium")
        shown[0].label(axes, "x")
        shown[1].label(axes, "y")
    return figure


def held_out(source: Source, *, metric: str | None = None) -> Any:
    """Plot each value against its prediction under five-fold cross-validation, to check the model.

    Replicates stay in one fold. Pruned runs are marked, and left out of the rank correlation.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        metric: The metric to show, by default the first objective.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If the metric is unknown.
        NoResult: If there are results at fewer than five settings, or all are equal.
        MissingExtra: If matplotlib is not installed.
    """
    model = Observed(as_result(source), metric)
    if not model.all_levels.informative:
        raise NoResult("A model needs at least two different values. Run more trials.")
    numbers = np.flatnonzero(model.all_levels.usable)
    kept = evenly(len(numbers), MAX_TRIALS)
    data, numbers = model.all_levels.data().take(kept), numbers[kept]
    settings = _settings(data)
    if (count := settings.max() + 1) < 5:
        raise NoResult("Held-out predictions need results at five different settings at least. Run more trials.")
    predicted = np.empty((3, len(data)))
    observed, is_forecast = model.sign * data.y, model.is_forecast[numbers]
    parts = folds(count, min(count // 2, 5), np.random.default_rng(0))[:, settings]
    for rows in parts:
        predicted[:, rows] = interval(fit(data.take(~rows)), model.sign, data.x[rows])
    figure, (axes,) = panels(1, size=(4.6, 4.2))
    mark(axes, observed[~is_forecast], predicted[1, ~is_forecast], numbers[~is_forecast], marker=".")
    axes.plot(ends := [observed.min(), observed.max()], ends, color="grey", linewidth=1)
    if is_forecast.any():
        label = "pruned, at its forecast"
        mark(axes, observed[is_forecast], predicted[1, is_forecast], numbers[is_forecast], label=label, **FORECAST)
        figure.legend(loc="outside lower center", frameon=False)
    for which in "xy":
        value_scale(axes, observed, which, others=predicted[1])
    axes.set_ylim(axes.get_ylim())  # the widest intervals should not set the scale
    axes.vlines(observed, *predicted[[0, 2]], alpha=0.25 if len(data) < 300 else 0.05, rasterized=len(data) > 300)
    axes.set(xlabel=f"observed {model.label}", ylabel="predicted, with 95% interval")
    agreement = _rank_correlation(observed[~is_forecast], predicted[1, ~is_forecast], parts[:, ~is_forecast])
    axes.set_title("too few whole runs to compare" if agreement is None else f"rank correlation {agreement:.2f}")
    return figure


def _settings(data: Data) -> Indices:
    """Give the trials at one setting one number, whatever their fidelity. Under noise, near replicates count too."""
    x = data.x[:, [name not in data.space.target_fidelity for name in data.space.names]]
    if not data.noisy:
        return np.unique(x, axis=0, return_inverse=True)[1].ravel()
    hierarchy = optional_import("scipy.cluster.hierarchy", "plots")
    return hierarchy.fclusterdata(x, _SAME_SETTING, "distance", "chebyshev", method="complete") - 1


def _rank_correlation(observed: Array, predicted: Array, parts: Mask) -> float | None:
    """Correlate ranks within folds. Across them, a model that predicts its data's mean would seem to be backwards."""
    ranks = optional_import("scipy.stats", "plots").rankdata([observed, predicted], axis=1)
    ranks -= ranks @ parts.T / np.maximum(parts.sum(axis=1), 1) @ parts
    if len(observed) - parts.any(axis=1).sum() < 2:
        return None
    return float(ranks[0] @ ranks[1] / (np.linalg.norm(ranks, axis=1).prod() or 1))
