"""A fitted GP's kernel on any number of readings, each with a noise variance of its own.

It is a Bayesian linear regression on the kernel's basis functions at the GP's own points (FITC; Snelson and Ghahramani,
2006). That is exact for those points, and takes time in proportion to the number of readings.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg

from fbmco._utils.types import Array
from fbmco.surrogates import GPPosterior
from fbmco.surrogates.gp.likelihood import JITTER, Cholesky

_MEAN_STD = 10.0  # of the prior on the constant mean, in model units


class Basis:
    """Functions whose weights are standard normal under the GP's prior, and their values at the readings' points."""

    def __init__(self, posterior: GPPosterior, x: Array) -> None:
        self._posterior = posterior
        self._anchors = posterior.inputs(posterior.data.x)
        gram = posterior.kernel.cross(posterior.theta, self._anchors, self._anchors)
        self._root = Cholesky(gram, JITTER * gram.diagonal(), posterior.data.y).inverse_root()
        self.values, self.leftover = self.at(x)

    def at(self, x: Array) -> tuple[Array, Array]:
        """Return the functions' values, (n, functions), and the prior variance that they leave unexplained, (n,)."""
        kernel, theta, inputs = self._posterior.kernel, self._posterior.theta, self._posterior.inputs(x)
        values = kernel.cross(theta, inputs, self._anchors) @ self._root.T
        leftover = np.maximum(kernel.diagonal(theta, inputs) - np.sum(values**2, axis=1), 0)
        return np.column_stack([values, np.full(len(x), _MEAN_STD)]), leftover


class Regression:
    """The posterior, in model units. A reading whose `noise` variance is infinite is held out."""

    def __init__(self, basis: Basis, y: Array, noise: Array) -> None:
        self.basis = basis
        self.y = y
        self.noise = noise
        self.precisions = 1 / (noise + basis.leftover + JITTER)
        scaled = basis.values * np.sqrt(self.precisions)[:, None]
        size = scaled.shape[1]
        # QR, as the normal equations would square a condition number that is large where there is little noise.
        upper = linalg.qr(np.vstack([scaled, np.eye(size)]), mode="raw", check_finite=False)[1]
        self._root = linalg.solve_triangular(upper, np.eye(size), check_finite=False)
        self.whitened = basis.values @ self._root  # its rows' inner products are the posterior covariances
        self._weights = self.whitened.T @ (self.precisions * y)
        self.residuals = y - self.whitened @ self._weights

    def predict(self, x: Array) -> tuple[Array, Array]:
        values, leftover = self.basis.at(x)
        whitened = values @ self._root
        return whitened @ self._weights, np.sum(whitened**2, axis=1) + leftover

    @cached_property
    def freedom(self) -> Array:
        """The share of each reading that the fit leaves to its residual: one less its leverage."""
        return np.maximum(1 - self._variances * self.precisions, 1e-9)

    @cached_property
    def held_out(self) -> tuple[Array, Array]:
        """Each reading's error when it is predicted from all the others, and the variance of that prediction."""
        return self.residuals / self.freedom, self._variances / self.freedom + self.basis.leftover

    @cached_property
    def _variances(self) -> Array:
        return np.sum(self.whitened**2, axis=1)
