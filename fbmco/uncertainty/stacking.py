"""Fresh draws at the answer correct the model's estimate, with the model as their control variate.

This is stacked Monte Carlo (Tracey, Wolpert and Alonso, 2013) by importance sampling. The model has not seen the draws.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Indices, Rng
from fbmco.noise.estimates import student_factor
from fbmco.space import Space
from fbmco.strategies import History
from fbmco.uncertainty.joint_model import Outcome
from fbmco.uncertainty.scenarios import Scenarios

MIN_DRAWS = 3
_DEFENSIVE = 0.3  # the share of the draws that ignore the model, and so can show what it has no idea of
_RARE = 0.02  # the chance of outcomes that the draws should reach, since even a mean may hinge on them
_SETS, _SCENARIOS = 8, 2048  # independent sets, whose disagreement is the error of having only so many
_NODES = 1024  # of the predictive distribution at a draw
_PRIOR_DRAWS = 2  # the weight of the error that the model expects, against the one that the draws show
_CONTRADICTION = 3.0  # in the standard deviations that the model expects of one draw


class Estimate(NamedTuple):
    """An outcome's statistic or, for a limit, the chance that it is broken."""

    value: float
    stderr: float
    contradicts_model: bool = False


def fresh_draw(
    outcomes: Sequence[Outcome], space: Space, design: Array, stratum: float, rng: Rng
) -> tuple[Scenarios, int, float]:
    """Draw a scenario where the model's doubt matters most. Return its set, its row, and its relative log density.

    `stratum` is uniform in [0, 1), and is its quantile among the scenarios in the order of their predictions. So a
    few evenly spread ones include a bad case, which independent draws often lack.
    """
    tail = min(_RARE, *(outcome.statistic.tail for outcome in outcomes))
    scenarios = Scenarios.drawn(space, _SCENARIOS, tail, rng)
    points, weights = scenarios.points(design[None])[0], scenarios.weights
    shares, predictions = [], []
    for outcome in outcomes:
        mean, std = outcome.moments(points)
        ends = _ends(outcome, _predictive(outcome, mean, std, 4, rng), weights)
        predictions.append(outcome.of(mean))
        # Twice as wide as the model believes, as it is the model that is in doubt.
        spreads = weights * _influence(outcome, _predictive(outcome, mean, 2 * std, 16, rng), ends).std(axis=0)
        shares.append(spreads / spreads.sum() if spreads.any() else weights)
    importance = np.array([4.0 if outcome.is_limit else 1.0 for outcome in outcomes])
    defensive = (weights + 1 / len(weights)) / 2
    chances = _DEFENSIVE * defensive + (1 - _DEFENSIVE) * importance @ shares / importance.sum()
    order = np.argsort(predictions[importance.argmax()], kind="stable")
    row = int(order[np.searchsorted(np.cumsum(chances[order])[:-1], stratum)])
    return scenarios, row, math.log(chances[row] / weights[row])


def stacked(outcome: Outcome, history: History, design: Array, rows: Indices) -> Estimate:
    """Estimate an outcome at a design from the draws in some rows of the joint history."""
    rng, rows = np.random.default_rng(0), rows[~np.isnan(outcome.told[rows])]
    sets = [Scenarios.drawn(history.space, _SCENARIOS, outcome.statistic.tail, rng) for _ in range(_SETS)]
    points, weights = np.vstack([each.points(design[None])[0] for each in sets]), np.ravel([s.weights for s in sets])
    values = _predictive(outcome, *outcome.moments(points), 4, rng)
    ends = _ends(outcome, values, weights / _SETS)
    influences = _influence(outcome, values, ends)
    by_set = (influences.mean(axis=0) * weights).reshape(_SETS, -1).sum(axis=1)
    tiled = np.tile(weights / _SETS / len(values), len(values))
    fictitious = by_set.mean() if outcome.is_limit else float(outcome.statistic(values.ravel(), tiled))

    importance = np.exp(-history.log_density[rows])
    expected = _influence(outcome, _predictive(outcome, *outcome.moments(history.x[rows]), _NODES, rng), ends)
    residuals = importance * (_influence(outcome, outcome.told[rows], ends) - expected.mean(axis=0))
    correction, believed = float(residuals.mean()), float(np.mean(importance**2 * expected.var(axis=0)))
    freedom = len(rows) - 1 + _PRIOR_DRAWS
    variance = (np.sum((residuals - correction) ** 2) + _PRIOR_DRAWS * believed) / freedom / len(rows)
    variance = variance * student_factor(freedom) ** 2 + by_set.var(ddof=1) / _SETS * student_factor(_SETS - 1) ** 2
    # No draw can be made where scatter leaves the space, so there the model's doubt stands in full.
    is_beyond = np.any(np.abs(np.vstack([each.evaluable(design) for each in sets]) - points) > 1e-9, axis=1)
    variance += (influences.std(axis=0) * weights @ is_beyond / _SETS) ** 2
    # A few draws often miss a rare jump. The model's worst miss has come once in so many trials.
    if not outcome.is_limit:
        known = ~np.isnan(outcome.told)
        misses = outcome.told[known] - outcome.of(outcome.moments(history.x[known])[0])
        variance += (np.abs(misses).max() / len(misses)) ** 2
    value = float(np.clip(fictitious + correction, 0, 1)) if outcome.is_limit else fictitious + correction
    return Estimate(value, math.sqrt(variance), correction**2 > _CONTRADICTION**2 * believed > 0)


def _predictive(outcome: Outcome, mean: Array, std: Array, count: int, rng: Rng) -> Array:
    """Draw a stratified sample of the outcome at each point, (count, n), from moments (parts, n)."""
    strata = np.array([np.arange(count), *(rng.permutation(count) for _ in mean[1:])])[:, :, None]
    quantiles = (strata + rng.random((len(mean), 1, mean.shape[1]))) / count
    quantiles[:, count // 2 :] = 1 - quantiles[:, : count // 2]
    return outcome.of(mean[:, None] + std[:, None] * special.ndtri(quantiles.clip(1e-12, 1 - 1e-12)))


def _ends(outcome: Outcome, values: Array, weights: Array) -> tuple[float, float]:
    return outcome.statistic.ends(values.ravel(), np.tile(weights / len(values), len(values)))


def _influence(outcome: Outcome, values: Array, ends: tuple[float, float]) -> Array:
    return (values > 0).astype(float) if outcome.is_limit else outcome.statistic.influence(values, ends)
