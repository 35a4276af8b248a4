"""Estimate the Jacobian of the residuals at one trial from its neighbours, with no further evaluation.

A search leaves trials at every distance from its answer, and mostly along one valley. A stationary kernel blurs the
nearest of them, so the model here is a GP that is a Taylor series: a polynomial kernel about the trial, a remainder
that grows with the distance, and noise, such as that of a solver's tolerance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from fbmco._utils.types import Array, Rng

_DEGREE = 4
_MAX_NEIGHBOURS = 150
_ROUNDING = 1e-13  # of each prior variance, which keeps the covariance positive definite
_LOG_LENGTH_STD = 1.5  # of the prior on each axis's lengthscale, whose median is the axis's range
_LOG_NOISES = np.log([1e-12, 1e-8, 1e-6, 1e-4, 1e-2, 1.0])  # standard deviations, from which the likeliest is a start
_MAX_EVALUATIONS = 400


@dataclass(frozen=True)
class JacobianPosterior:
    """The matrix normal posterior of a Jacobian, in an orthonormal basis of the residuals' changes."""

    basis: Array  # (k, length)
    residuals: Array  # (k,) at the trial, less any noise
    mean: Array  # (k, d)
    output_root: Array  # (k, k), a root of the covariance between rows
    input_root: Array  # (d, d), and between columns

    def draw(self, count: int, rng: Rng) -> Array:
        return self.mean + self.output_root @ rng.standard_normal((count, *self.mean.shape)) @ self.input_root.T


def fit_jacobian(offsets: Array, changes: Array, residuals: Array) -> JacobianPosterior:
    """Fit the `changes` (n, length) from a trial's `residuals` at its neighbours' `offsets` (n, d) in the unit cube."""
    nearest = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:_MAX_NEIGHBOURS]
    offsets, changes = offsets[nearest], changes[nearest]
    count, dim = offsets.shape
    basis = np.linalg.svd(changes, full_matrices=False)[2]
    changes = changes @ basis.T
    vector = _likeliest(offsets, changes[:, :dim])
    lengths, noise = np.exp(vector[:-1]), math.exp(2 * vector[-1])
    lower = _factor(offsets, vector)
    whitened = linalg.solve_triangular(lower, changes, lower=True)
    with_slopes = linalg.solve_triangular(lower, offsets / lengths**2, lower=True)
    with_own_noise = linalg.solve_triangular(lower, np.full(count, -noise), lower=True)
    variances, axes = np.linalg.eigh(np.diag(lengths**-2) - with_slopes.T @ with_slopes)
    return JacobianPosterior(
        basis=basis,
        residuals=basis @ residuals - with_own_noise @ whitened,
        mean=whitened.T @ with_slopes,
        output_root=np.linalg.qr(whitened).R.T / math.sqrt(count),
        input_root=axes * np.sqrt(np.maximum(variances, 0)),
    )


def _factor(offsets: Array, vector: Array) -> Array:
    """Return the Cholesky factor of the changes' covariance, for log lengthscales followed by the log noise."""
    scaled = offsets / np.exp(vector[:-1])
    products = scaled @ scaled.T
    covariance = np.zeros_like(products)
    for _ in range(_DEGREE):
        covariance = products * (1 + covariance)
    noise = math.exp(2 * vector[-1])
    covariance += noise  # that of the trial itself is in every change
    own = noise + products.diagonal() ** (_DEGREE + 1) + _ROUNDING * covariance.diagonal()
    return np.asarray(np.linalg.cholesky(covariance + np.diag(own)))


def _likeliest(offsets: Array, changes: Array) -> Array:
    """Maximise the marginal likelihood, with each column's variance profiled out so that small ones count too."""
    count, dim = offsets.shape
    sizes = np.abs(changes).max(axis=0)
    changes = changes[:, sizes > 1e-9 * sizes.max()]

    def loss(vector: Array) -> float:
        lower = _factor(offsets, vector)
        data_fits = np.sum(linalg.solve_triangular(lower, changes, lower=True) ** 2, axis=0)
        prior = np.sum((vector[:-1] / _LOG_LENGTH_STD) ** 2) / 2
        return float(count / 2 * np.log(data_fits).mean() + np.log(lower.diagonal()).sum() + prior)

    start = min((np.r_[np.zeros(dim), noise] for noise in _LOG_NOISES), key=loss)
    bounds = [(-5, 5)] * dim + [(_LOG_NOISES[0], _LOG_NOISES[-1])]
    options = {"eps": 1e-2, "ftol": 1e-4, "maxfun": _MAX_EVALUATIONS}  # wide differences, as rounding roughens the loss
    return optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options).x
