"""The elite objective: the expected least value among several new points and the trials so far."""

from __future__ import annotations

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.surrogates import GPPosterior
from fbmco.surrogates.base import Score
from fbmco.surrogates.normal import log_expected_improvement

_CAP_SHARE = 0.01
_ORACLE_PAIRS = 16


def raised_cap(values: Array, best: float) -> Array:
    """Return each oracle's value to beat, (oracles,): `best`, or more if hardly any of its points beats that."""
    return np.maximum(best, np.quantile(values, _CAP_SHARE, axis=1))


def elite_gain(posterior: GPPosterior, taken: Array, std_factor: float, rng: Rng, pairs: int = _ORACLE_PAIRS) -> Score:
    """Score a point by the log of how far it would lower the expected best of the trials and the points `taken`.

    Oracles are drawn jointly at `taken`, in antithetic pairs. Given one, the value at a new point is normal, so its
    gain has a closed form. That is never zero, as a sampled gain is near convergence, and it can be ascended.
    """
    covariances = posterior.covariances_with(taken)
    means, _, gram = covariances(taken)
    variances, axes = np.linalg.eigh(gram)
    kept = variances > max(1e-10 * variances[-1], -variances[0], 1e-14)  # the others are rounding
    stds, axes = np.sqrt(variances[kept]), axes[:, kept]
    normals = std_factor * rng.standard_normal((len(stds), pairs))
    normals = np.hstack([normals, -normals])
    oracles = means[:, None] + (axes * stds) @ normals
    bests = np.minimum(posterior.data.y[posterior.data.best], oracles.min(axis=0))

    def score(x: Array) -> Array:
        mean, variance, cross = covariances(x)
        loadings = cross @ (axes / stds)
        std = std_factor * np.sqrt(np.maximum(variance - np.sum(loadings**2, axis=1), 1e-14))
        gaps = bests - mean[:, None] - loadings @ normals
        logs = log_expected_improvement(gaps, np.broadcast_to(std[:, None], gaps.shape))
        top = logs.max(axis=1)
        return top + np.log(np.exp(logs - top[:, None]).mean(axis=1))

    return score
