"""The error of an estimate that rests on a fit.

A good fit leaves nearly all of its error in tails that no sample has reached, where the variance of its residuals
cannot see it. So the fit is made to show how it extrapolates, by fitting it again without some of the samples.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Mask

# These are empirical. `benchmarks.coverage` checks them on integrands that had no part in choosing them.
_MAX_OUTERMOST = 10
_INSTABILITY_WEIGHT = 0.3
_EXTRAPOLATION_WEIGHT = 0.1
_INFLUENCE_WEIGHT = 0.5
_MAX_GAIN = 100


def outermost(x: Array) -> Mask:
    """Select the few samples furthest from the centre, in normal scores of their ranks so that every tail counts."""
    count = len(x)
    squared_radii = np.zeros(count)
    for column in x.T:
        _, level, ties = np.unique(column, return_inverse=True, return_counts=True)
        quantiles = (np.cumsum(ties) - ties / 2) / count
        squared_radii += special.ndtri(quantiles)[level] ** 2
    chosen = np.zeros(count, dtype=bool)
    chosen[np.argsort(-squared_radii, kind="stable")[: np.clip(count // 5, 1, _MAX_OUTERMOST)]] = True
    return chosen


def extrapolation_error(values: Array, residuals: Array, refitted: Array, outer_residuals: Array) -> float:
    """Return the part of the standard error that the variance of the residuals misses.

    Args:
        values: The terms of the plain average, (n,).
        residuals: The errors of fits on samples that they have not seen, (n,).
        refitted: The estimate without each fold, and last without the `outermost` samples, (folds + 1,).
        outer_residuals: The errors on the `outermost` samples of a fit to all the others.
    """
    count = len(residuals)
    seen_error = residuals.std() / math.sqrt(count)
    # The jackknife's variance is (k - 1) / k · Σ (θ_j - mean θ)². A fit's mean takes in its tails, so this
    # exceeds the residuals' where a few samples swing those tails about.
    by_fold = refitted[:-1]
    jackknife = math.sqrt((len(by_fold) - 1) * by_fold.var())
    instability = max(jackknife - seen_error, 0.0)
    # Fits can also agree, and all be wrong. Then the outermost samples are missed by more than is usual.
    usual = np.abs(residuals - residuals.mean()).mean()
    extrapolation = max(np.sum(np.abs(outer_residuals) - usual), 0.0) / count
    # The closer a fit is among the samples, the faster its error grows beyond them.
    gain = np.clip(values.std() / max(residuals.std(), 1e-100), 1, _MAX_GAIN)
    beyond = math.sqrt(gain) * math.hypot(_INSTABILITY_WEIGHT * instability, _EXTRAPOLATION_WEIGHT * extrapolation)
    # If the outermost samples move the estimate, so would those further out.
    influence = max(abs(refitted[-1] - by_fold.mean()) - seen_error, 0.0)
    return math.hypot(beyond, _INFLUENCE_WEIGHT * influence)


def unsupported_shift(shift: float, stderr: float, ratios: Array) -> float:
    """Return how much further a fit moves an importance-sampled average than four of its standard errors.

    A proposal can leave out most of the distribution. The fit's mean is then a guess, on which all folds may agree.
    """
    return max(abs(shift) - 4 * stderr, 0.0) if np.ptp(ratios) else 0.0


def error_shape(residuals: Array, stderr: float) -> tuple[float, float]:
    """Return the degrees of freedom and the skewness of an error `stderr` that includes the mean of `residuals`."""
    count = len(residuals)
    if not stderr:
        return count - 1, 0.0
    parts = (residuals - residuals.mean()) / count / stderr
    # The chi-squared that varies as much as this sample's variance has 2 mean² / variance degrees of freedom.
    # Under heavy tails those are few.
    squares = parts**2
    freedom = 2 * squares.sum() ** 2 / max(count * squares.var(), 1e-300)
    return float(np.clip(freedom, 2, count - 1)), float(np.sum(parts**3))
