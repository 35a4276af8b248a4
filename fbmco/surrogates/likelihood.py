"""The GP's marginal likelihood, as a function of its kernel, nugget and warp."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from fbmco._descent import descend
from fbmco._types import Array
from fbmco.surrogates.base import Data
from fbmco.surrogates.features import features
from fbmco.surrogates.kernels import Kernel
from fbmco.surrogates.warp import Bend, Warp

JITTER = 1e-10  # the least noise variance, in model units


class Factor:
    """The Cholesky factor of K + diag(noise), with the most likely constant mean of `y`."""

    def __init__(self, gram: Array, noise: Array, y: Array) -> None:
        for extra in (0.0, 1e-13, 1e-10, 1e-7):
            self.noise = noise + extra * gram.diagonal()
            self.lower, failed = lapack.dpotrf(gram + np.diag(self.noise), lower=True, overwrite_a=True)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("the kernel matrix is not positive definite")
        for_values, for_ones = self.solve(np.array([y, np.ones(len(y))]).T).T
        self.mean = float(for_values.sum() / for_ones.sum())
        self.weights = for_values - self.mean * for_ones

    def solve(self, right: Array) -> Array:
        return lapack.dpotrs(self.lower, right, lower=True)[0]

    def inverse_root(self) -> Array:
        return lapack.dtrtri(self.lower, lower=True)[0]


class Likelihood:
    """The negative log posterior of hyperparameters: the kernel's, the log nugget and the log knee.

    The warp's Jacobian is included, so that different knees compete on the values as they were told.
    """

    def __init__(self, data: Data, kernel: Kernel, nugget: bool, bend: Bend | None) -> None:
        self.data, self.kernel, self.has_nugget, self.has_warp = data, kernel, nugget, bend is not None
        self._gram = kernel.gram(kernel.embed(features(data.space, data.x)))
        self._linear = Warp.fit(data.y, bend=bend or "log")
        self._unknown = np.isnan(data.stderr)
        self._last: tuple[Array, Array, float] | None = None
        # Known noise is rarely tiny; where it is merely possible, the prior reaches down to none.
        centre, width = (math.log(0.03), 2.0) if data.noisy else (math.log(1e-6), 5.0)
        # A square is right for cones alone. Elsewhere its knee must get far enough to leave a polynomial intact.
        knee_width, highest_knee = (6.0, 20.0) if bend == "square" else (2.0, 9.0)
        self._centres, self._widths = np.array([centre, 1.0]), np.array([width, knee_width])
        # A search that starts with too little noise explains it away with short lengthscales.
        self.start = np.r_[kernel.start, math.log(0.03), self._centres[1]]
        self.bounds = np.vstack([kernel.bounds, [math.log(JITTER), 1.0], [-9.0, highest_knee]])

    def nugget(self, vector: Array) -> float:
        return math.exp(vector[-2]) if self.has_nugget else 0.0

    def warp(self, vector: Array) -> Warp:
        return self._linear.with_knee(math.exp(vector[-1]), self.data.y) if self.has_warp else self._linear

    def __call__(self, vector: Array) -> tuple[float, Array]:
        y, noise, log_jacobian = self._in_model_units(vector)
        gram, kernel_gradient = self._gram(vector[:-2])
        factor = Factor(gram, noise, y)
        loss = (y - factor.mean) @ factor.weights / 2 + np.log(factor.lower.diagonal()).sum() - log_jacobian

        root = factor.inverse_root()
        outer = (root.T @ root - np.outer(factor.weights, factor.weights)) / 2  # the gradient in K
        by_nugget = self.nugget(vector) * (outer.diagonal() @ self._unknown)
        by_knee = 0.0
        if self.has_warp:  # the warp costs O(n), so a difference is as cheap as a derivative
            step = 1e-6
            next_y, next_noise, next_jacobian = self._in_model_units(np.append(vector[:-1], vector[-1] + step))
            change = factor.weights @ (next_y - y) + outer.diagonal() @ (next_noise - noise)
            by_knee = (change - (next_jacobian - log_jacobian)) / step

        penalty, by_penalty = self.kernel.penalty(vector[:-2])
        deviations = (vector[-2:] - self._centres) / self._widths
        gradient = np.concatenate([kernel_gradient(outer) + by_penalty, deviations / self._widths])
        gradient[-2:] += by_nugget, by_knee
        return float(loss + penalty + deviations @ deviations / 2), gradient

    def minimize(self, start: Array, iterations: int) -> tuple[float, Array]:
        def loss(vector: Array) -> tuple[float, Array]:
            try:
                return self(vector)
            except np.linalg.LinAlgError:  # rounding ruins these lengthscales; a large loss turns the line search back
                return 1e10, np.zeros(len(vector))

        return descend(loss, start, self.bounds, first_step=0.5, tolerance=0.03, iterations=iterations)

    def _in_model_units(self, vector: Array) -> tuple[Array, Array, float]:
        """The values, their noise variances, and the log Jacobian of the warp."""
        if self.has_warp or self._last is None:
            warp = self.warp(vector)
            slope = warp.slope(self.data.y)
            own = noise_variances(self.data.stderr * slope, 0.0)
            self._last = warp.forward(self.data.y), own, float(np.log(slope * warp.scale).sum())
        y, own, log_jacobian = self._last
        return y, own + self.nugget(vector) * self._unknown, log_jacobian


def noise_variances(stderr: Array, nugget: float) -> Array:
    """Each value's own error where it has one, and otherwise the nugget."""
    return np.where(np.isnan(stderr), nugget, np.minimum(stderr, 1e6) ** 2) + JITTER
