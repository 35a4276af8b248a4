"""What a fit's residuals show of the measurements' errors, and what those do to the fitted params.

Each match has hypotheses about its errors: independent, correlated with their neighbours', or growing with the value.
They are weighted by their restricted likelihood (Patterson and Thompson, 1971), which allows for what the fit absorbs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, special

from fbmco._utils.types import Array
from fbmco.problem import Match

_DRAWS = 1000
_MIN_FREEDOM = 3  # of a match that shows its own scale
_MIN_FREEDOM_FOR_PATTERN = 8
_CORRELATIONS = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997)  # of neighbours
_CORRELATED_SHARES = (1.0, 0.7, 0.3)  # of the variance; the rest is independent
_PRIOR_CORRELATED, _PRIOR_GROWING, _PRIOR_WRONG_SCALE = 0.2, 0.05, 0.15
_PLAINLY_INDEPENDENT = 0.75  # a chance above which the errors are as in ordinary least squares
_STUDENT_FREEDOM = 8  # at least, so that a ± stays within a fifth of the usual standard error
_NOISELESS = 0.1  # of a given scale; smaller residuals are of a simulated target, and have no pattern to learn


class _Hypothesis(NamedTuple):
    log_weight: float
    variance: float  # the estimated factor on...
    covariance: Array  # ...this covariance of the params


def covariance_draws(
    matches: Sequence[Match], residuals: Array, jacobian: Array, influence: Array, unit: float
) -> Array:
    """Draw covariances of the params, (draws, d, d) at most, from the posterior of the measurements' errors.

    `residuals` (n,) are those of the least squares, with their `jacobian` (n, d). `influence` (d, n) maps errors to
    the params. A scale that was given is `unit` in the residuals' units.
    """
    rng = np.random.default_rng(0)
    ends = np.cumsum([match.measured.sum() for match in matches])
    rows = np.split(np.arange(len(residuals)), ends[:-1])
    is_long = [len(own) >= jacobian.shape[1] + _MIN_FREEDOM for own in rows]
    total = np.zeros((_DRAWS, len(influence), len(influence)))
    for match, own in (each for each, long in zip(zip(matches, rows, strict=True), is_long, strict=True) if long):
        basis = linalg.orth(jacobian[own]) if jacobian[own].any() else np.zeros((len(own), 0))
        is_noiseless = match.has_scale and float(np.std(residuals[own])) < _NOISELESS * unit
        hypotheses = list(_hypotheses(match, residuals[own], basis, influence[:, own], is_noiseless))
        chances = special.softmax([each.log_weight for each in hypotheses])
        chances = np.ones(1) if chances[0] > _PLAINLY_INDEPENDENT else chances
        # Evenly in the quantile, so that a likely hypothesis gets just its share.
        chosen = rng.permutation(np.searchsorted(np.cumsum(chances), (np.arange(_DRAWS) + 0.5) / _DRAWS))
        for place, each in enumerate(hypotheses):
            variances = _variances(each.variance, len(own) - basis.shape[1], unit * match.has_scale, rng)
            total[chosen == place] += variances[chosen == place, None, None] * each.covariance
    leverages = np.einsum("ij,ji->i", jacobian, influence)
    for has_scale in (False, True):  # the short matches share an estimate
        short = [
            own for m, own, long in zip(matches, rows, is_long, strict=True) if not long and m.has_scale == has_scale
        ]
        if short:
            own = np.concatenate(short)
            freedom = float(np.sum(1 - leverages[own]))
            variance = float(residuals[own] @ residuals[own]) / max(freedom, 0.5)
            variances = _variances(variance, freedom, unit * has_scale, rng) if freedom > 0.5 else np.ones(_DRAWS)
            total += variances[:, None, None] * (influence[:, own] @ influence[:, own].T)
    return total


def covering_errors(variances: Array) -> Array:
    """Return the errors, (d,), of which 1.96 cover 95% of a mixture of normals with these variances, (draws, d)."""
    stds = np.sqrt(np.maximum(variances, 1e-300))
    low, high = stds.min(axis=0), stds.max(axis=0)
    for _ in range(40):
        middle = np.sqrt(low) * np.sqrt(high)
        is_enough = special.ndtr(special.ndtri(0.975) * middle / stds).mean(axis=0) >= 0.975
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high


def _hypotheses(
    match: Match, residuals: Array, basis: Array, influence: Array, is_noiseless: bool
) -> Iterator[_Hypothesis]:
    columns = np.column_stack([residuals, basis, influence.T])
    rank, count = basis.shape[1], len(residuals)

    def hypothesis(prior: float, columns: Array, variances: Array) -> _Hypothesis:
        """`columns` are in a basis in which the errors are independent, with these variances."""
        whitened, of_params = columns[:, : rank + 1] / np.sqrt(variances)[:, None], columns[:, rank + 1 :]
        diagonal = np.abs(np.linalg.qr(np.roll(whitened, -1, axis=1)).R.diagonal()) + 1e-150
        fit = np.log(variances).sum() / 2 + np.log(diagonal[:-1]).sum() + (count - rank) * math.log(diagonal[-1])
        covariance = of_params.T @ (variances[:, None] * of_params)
        return _Hypothesis(math.log(prior) - fit, diagonal[-1] ** 2 / (count - rank), covariance)

    yield hypothesis(1 - _PRIOR_CORRELATED - _PRIOR_GROWING, columns, np.ones(count))
    if is_noiseless or count - rank < _MIN_FREEDOM_FOR_PATTERN:
        return
    sizes = np.abs(match.residuals(np.zeros(match.shape)))
    for power in (1, 2) if sizes.any() else ():
        variances = (sizes + 0.01 * sizes.mean()) ** power
        yield hypothesis(_PRIOR_GROWING / 2, columns, variances / variances.mean())
    # A cosine transform all but decorrelates any stationary errors, and their spectrum is then their variances.
    shape = [size for size in match.shape if size > 1] if match.measured.all() else [count]
    cosines = fft.dctn(columns.reshape(*shape, -1), axes=range(len(shape)), norm="ortho").reshape(count, -1)
    along = [axes for axes in product((False, True), repeat=len(shape)) if sum(axes) in (1, len(shape))]
    kinds = list(product(along, [each for each in _CORRELATIONS if each < 1 - 1 / count], _CORRELATED_SHARES))
    for axes, correlation, share in kinds:
        spectra = (_spectrum(size, correlation * is_along) for size, is_along in zip(shape, axes, strict=True))
        variances = 1 - share + share * reduce(np.multiply.outer, spectra).ravel()
        yield hypothesis(_PRIOR_CORRELATED / len(kinds), cosines, variances)


def _spectrum(size: int, correlation: float) -> Array:
    """Return the variances of the cosine components of a first-order autoregression."""
    spectrum = 1 / (1 + correlation**2 - 2 * correlation * np.cos(np.pi * np.arange(size) / size))
    spectrum *= 1 - correlation**2
    lags = np.arange(1, size)
    spectrum[0] = 1 + 2 * np.sum((1 - lags / size) * correlation**lags)  # exactly, as a short series has less
    return spectrum


def _variances(estimate: float, freedom: float, given: float, rng: np.random.Generator) -> Array:
    """Draw the errors' variance. A `given` scale stands, unless the residuals show that it is too small."""
    quantiles = rng.permutation(np.arange(_DRAWS) + 0.5) / _DRAWS
    if not given:
        freedom = max(freedom, _STUDENT_FREEDOM)
        return estimate * freedom / special.chdtri(freedom, quantiles)
    if estimate < (_NOISELESS * given) ** 2:
        return np.full(_DRAWS, given**2)
    squares = estimate * freedom
    # Against a scale that is up to a hundred times as large, with a prior that is even in its logarithm.
    ratio = squares / given**2
    above = float(special.chdtr(freedom, ratio))
    log_density = freedom / 2 * math.log(ratio / 2) - ratio / 2 - math.lgamma(freedom / 2) + math.log(2 * math.log(100))
    chance = special.expit(special.logit(_PRIOR_WRONG_SCALE) + math.log(max(above, 1e-300)) - log_density)
    is_wrong, variances = quantiles < chance, np.full(_DRAWS, given**2)
    variances[is_wrong] = squares / (2 * special.gammaincinv(freedom / 2, above * quantiles[is_wrong] / chance))
    return np.minimum(variances, 1e4 * max(estimate, given**2))
