"""A stationary kernel plus random trends, which let a GP extrapolate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fbmco._types import Array, Rng
from fbmco.surrogates.base import Oracles
from fbmco.surrogates.gp.kernels import Stationary

_WAVES = np.arange(1, 15)
_AMPLITUDES = 1 / (1 + (_WAVES / 4) ** 2)  # the spectrum of a Matérn-3/2 function with a few bumps


class Trend(NamedTuple):
    """The kernel (φ(a) · φ(b)) ** power, where φ is `basis` of centred ordered axes, about as wide as the cube."""

    basis: Callable[[Array], Array]
    power: int = 1


def _waves(z: Array) -> Array:
    # The half-waves span more than the cube, so that a function need not be flat at its faces.
    waves = np.cos((z[:, :, None] / 1.25 + 0.5) * (math.pi * _WAVES)) * _AMPLITUDES
    return waves.reshape(len(z), -1) * math.sqrt(2 / (_AMPLITUDES @ _AMPLITUDES) / z.shape[1])


# Each is scaled to a variance of about 1 over the cube.
LINEAR = Trend(lambda z: z * math.sqrt(12 / z.shape[1]))
QUADRATIC = Trend(LINEAR.basis, power=2)
SQUARES = Trend(lambda z: z * z * (12 / math.sqrt(z.shape[1])))
BOWL = Trend(lambda z: (z * z).sum(axis=1, keepdims=True) * (12 / z.shape[1]))
ADDITIVE = Trend(_waves)


class WithTrends:
    """`theta` is the stationary kernel's, then each trend's log variance. Inputs come from `embed`."""

    def __init__(
        self, base: Stationary, trends: Sequence[Trend], frame: Callable[[Array], tuple[Array, Array]]
    ) -> None:
        """`frame` maps features to the stationary kernel's inputs, and to the axes that the trends follow."""
        self.base = base
        self.trends = trends
        self._frame = frame
        self.split = len(base.start)
        self.start = np.r_[base.start, np.full(len(trends), -1.0)]
        self.width = 3.0  # of the prior on a trend's log variance: it may be absent, or nearly everything
        self.bounds = np.vstack([base.bounds, np.tile([-10.0, 8.0], (len(trends), 1))])
        inputs, axes = frame(np.zeros((1, len(base.metric.owners))))
        edges = np.cumsum([inputs.shape[1], *(trend.basis(axes).shape[1] for trend in trends)]).tolist()
        self.own, *self.columns = map(slice, [0, *edges], edges)

    def embed(self, a: Array) -> Array:
        inputs, axes = self._frame(a)
        return np.concatenate([inputs, *(trend.basis(axes) for trend in self.trends)], axis=1)

    def gram(self, a: Array) -> Callable[[Array], tuple[Array, Callable[[Array], Array]]]:
        base = self.base.gram(a[:, self.own])
        parts = np.reshape(self._parts(a, a), (len(self.trends), len(a) ** 2))

        def at(theta: Array) -> tuple[Array, Callable[[Array], Array]]:
            (gram, gradient) = base(theta[: self.split])
            variances = np.exp(theta[self.split :])
            gram += (variances @ parts).reshape(gram.shape)
            return gram, lambda outer: np.concatenate([gradient(outer), variances * (parts @ outer.ravel())])

        return at

    def cross(self, theta: Array, a: Array, b: Array) -> Array:
        total = self.base.cross(theta[: self.split], a[:, self.own], b[:, self.own])
        for log_variance, part in zip(theta[self.split :], self._parts(a, b), strict=True):
            total += math.exp(log_variance) * part
        return total

    def diagonal(self, theta: Array, a: Array) -> Array:
        total = self.base.diagonal(theta[: self.split], a)
        for log_variance, trend, columns in zip(theta[self.split :], self.trends, self.columns, strict=True):
            total += math.exp(log_variance) * np.einsum("ij,ij->i", a[:, columns], a[:, columns]) ** trend.power
        return total

    def penalty(self, theta: Array) -> tuple[float, Array]:
        penalty, gradient = self.base.penalty(theta[: self.split])
        deviations = (theta[self.split :] - self.start[self.split :]) / self.width
        return penalty + float(deviations @ deviations) / 2, np.concatenate([gradient, deviations / self.width])

    def draw_prior(self, theta: Array, anchors: Callable[[], Array], count: int, rng: Rng) -> Oracles:
        base = self.base.draw_prior(theta[: self.split], anchors, count, rng)
        coefficients = [
            math.exp(log_variance / 2) * rng.standard_normal((count, *[columns.stop - columns.start] * trend.power))
            for log_variance, trend, columns in zip(theta[self.split :], self.trends, self.columns, strict=True)
        ]

        def prior(a: Array) -> Array:
            values = base(a[:, self.own])
            for weights, columns in zip(coefficients, self.columns, strict=True):
                linear = weights @ a[:, columns].T
                values += linear if linear.ndim == 2 else np.sum(linear * a[:, columns].T, axis=1)
            return values

        return prior

    def _parts(self, a: Array, b: Array) -> list[Array]:
        return [(a[:, c] @ b[:, c].T) ** trend.power for trend, c in zip(self.trends, self.columns, strict=True)]
