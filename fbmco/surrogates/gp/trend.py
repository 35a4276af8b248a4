"""A stationary kernel plus random trends, which let a GP extrapolate."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.surrogates.base import Oracles
from fbmco.surrogates.gp.kernels import Gram, Stationary


class WithTrends:
    """k(a, b) = stationary(a, b) + Σ variance · φ(a) · φ(b), with a basis φ for each trend.

    `theta` is the stationary kernel's, then each trend's log variance, whose prior is normal about 0.
    """

    def __init__(self, base: Stationary, blocks: Callable[[Array], list[Array]]) -> None:
        """`blocks` maps features to the stationary kernel's inputs, followed by each trend's basis."""
        self.base = base
        self._blocks = blocks
        edges = np.cumsum([block.shape[1] for block in blocks(np.zeros((1, len(base.metric.owners))))]).tolist()
        self.base_columns, *self.trends = map(slice, [0, *edges], edges)  # columns of the embedded inputs
        self.split = len(base.start)
        self.start = np.r_[base.start, np.zeros(len(self.trends))]
        self.width = 2.0  # of the prior on a trend's log variance: it may be absent, or nearly everything
        self.bounds = np.vstack([base.bounds, np.tile([-10.0, 8.0], (len(self.trends), 1))])

    def embed(self, a: Array) -> Array:
        return np.concatenate(self._blocks(a), axis=1)

    def gram(self, a: Array) -> Gram:
        base = self.base.gram(a[:, self.base_columns])
        parts = np.reshape([a[:, trend] @ a[:, trend].T for trend in self.trends], (len(self.trends), len(a) ** 2))

        def at(theta: Array) -> tuple[Array, Callable[[Array], Array]]:
            gram, gradient = base(theta[: self.split])
            variances = np.exp(theta[self.split :])
            gram += (variances @ parts).reshape(gram.shape)
            return gram, lambda outer: np.concatenate([gradient(outer), variances * (parts @ outer.ravel())])

        return at

    def cross(self, theta: Array, a: Array, b: Array) -> Array:
        total = self.base.cross(theta[: self.split], a[:, self.base_columns], b[:, self.base_columns])
        for log_variance, trend in zip(theta[self.split :], self.trends, strict=True):
            total += math.exp(log_variance) * (a[:, trend] @ b[:, trend].T)
        return total

    def diagonal(self, theta: Array, a: Array) -> Array:
        total = self.base.diagonal(theta[: self.split], a)
        for log_variance, trend in zip(theta[self.split :], self.trends, strict=True):
            total += math.exp(log_variance) * np.einsum("ij,ij->i", a[:, trend], a[:, trend])
        return total

    def penalty(self, theta: Array) -> tuple[float, Array]:
        penalty, gradient = self.base.penalty(theta[: self.split])
        deviations = theta[self.split :] / self.width
        return penalty + float(deviations @ deviations) / 2, np.concatenate([gradient, deviations / self.width])

    def draw_prior(self, theta: Array, anchors: Callable[[], Array], count: int, rng: Rng) -> Oracles:
        base = self.base.draw_prior(theta[: self.split], anchors, count, rng)
        coefficients = [
            math.exp(log_variance / 2) * rng.standard_normal((count, trend.stop - trend.start))
            for log_variance, trend in zip(theta[self.split :], self.trends, strict=True)
        ]

        def prior(a: Array) -> Array:
            values = base(a[:, self.base_columns])
            for weights, trend in zip(coefficients, self.trends, strict=True):
                values += weights @ a[:, trend].T
            return values

        return prior
