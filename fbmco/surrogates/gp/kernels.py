"""The kernel interface, and the built-in stationary kernels in closed form.

At our sizes GPyTorch's overhead for each call costs ten times the arithmetic, so the built-in
kernels are computed here. `export` gives the GPyTorch model that they must agree with.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Rng
from fbmco.surrogates.base import Oracles
from fbmco.surrogates.gp.lengthscales import Lengthscales

SMOOTHNESS = {"matern32": 1.5, "matern52": 2.5, "rbf": math.inf}
_BLOCK = 128  # points whose features fit in the processor's cache
_FREQUENCIES = 512
Gram = Callable[[Array], tuple[Array, Callable[[Array], Array]]]


class Kernel(Protocol):
    """A covariance of features with unconstrained hyperparameters `theta`."""

    start: Array
    bounds: Array  # (len(theta), 2)

    def embed(self, a: Array) -> Array:
        """Map features to the inputs that the other methods take."""

    def gram(self, a: Array) -> Gram:
        """Return a function of theta that gives K(a, a), and the map from a gradient in K to one in theta."""

    def cross(self, theta: Array, a: Array, b: Array) -> Array: ...

    def diagonal(self, theta: Array, a: Array) -> Array: ...

    def penalty(self, theta: Array) -> tuple[float, Array]:
        """Return the negative log prior, up to a constant, and its gradient."""

    def draw_prior(self, theta: Array, anchors: Callable[[], Array], count: int, rng: Rng) -> Oracles:
        """Draw functions from the prior. `anchors` gives points that cover the space, if needed."""


class Stationary:
    """k(a, b) = variance · ρ(r), where r is the metric's distance and ρ a Matérn or RBF correlation.

    `theta` is the metric's, then the log variance. Its prior is normal about `start`, with deviations `widths`.
    Equations are those of Rasmussen and Williams (2006).
    """

    def __init__(
        self, smoothness: float, metric: Lengthscales, metric_width: float = 1.0, variance_width: float = 2.0
    ) -> None:
        self.smoothness = smoothness
        self.metric = metric
        self.start = np.append(metric.start, 0.0)
        self.widths = np.append(np.full(len(metric.start), metric_width), variance_width)
        self.bounds = self.start[:, None] + 6 * np.outer(np.maximum(self.widths, 1), [-1, 1])

    @staticmethod
    def split(theta: Array) -> tuple[Array, float]:
        return theta[:-1], theta[-1]

    def embed(self, a: Array) -> Array:
        return a

    def gram(self, a: Array) -> Gram:
        return partial(self._gram, a - a[0])  # centred, so that the distances within a tight cluster keep their digits

    def _gram(self, a: Array, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        metric_theta, log_variance = self.split(theta)
        variance = math.exp(log_variance)
        scaled = self.metric.scale(metric_theta, a)
        squares = _squared_distances(scaled, scaled)
        correlation = self._correlation(squares)

        def gradient(outer: Array) -> Array:
            # Sum over j of weight_ij (a_j - a_i) for each point, without the (n, n, d) array.
            weights = outer * self._decay(squares, correlation)
            by_scaled = 2 * (weights @ scaled - weights.sum(axis=1)[:, None] * scaled)
            by_metric = self.metric.gradient(metric_theta, a, by_scaled)
            return variance * np.append(by_metric, np.vdot(outer, correlation))

        return variance * correlation, gradient

    def cross(self, theta: Array, a: Array, b: Array) -> Array:
        metric_theta, log_variance = self.split(theta)
        scaled_a = self.metric.scale(metric_theta, a - b[0])
        scaled_b = self.metric.scale(metric_theta, b - b[0])
        return math.exp(log_variance) * self._correlation(_squared_distances(scaled_a, scaled_b))

    def diagonal(self, theta: Array, a: Array) -> Array:
        _, log_variance = self.split(theta)
        return np.full(len(a), math.exp(log_variance))

    def penalty(self, theta: Array) -> tuple[float, Array]:
        deviations = (theta - self.start) / self.widths
        return float(deviations @ deviations) / 2, deviations / self.widths

    def draw_prior(self, theta: Array, anchors: Callable[[], Array], count: int, rng: Rng) -> Oracles:
        """Draw random Fourier features: Σ u cos(ω·a) + v sin(ω·a), with normal u and v, and ω from the spectrum.

        That of the RBF kernel is normal, and that of a Matérn kernel a Student t (Eq. 4.15): a normal whose
        precision has a gamma distribution.
        """
        metric_theta, log_variance = self.split(theta)
        normals = rng.standard_normal((len(self.metric.owners), _FREQUENCIES))
        frequencies = self.metric.scale(metric_theta, normals.T).T
        shares = np.full(_FREQUENCIES, 1 / _FREQUENCIES)
        if math.isfinite(self.smoothness):
            # What the data leave uncertain is the rare high frequencies, so quantiles crowd into that tail.
            edges = np.linspace(0, 1, _FREQUENCIES + 1) ** 4
            shares = np.diff(edges)
            precisions = special.gammaincinv(self.smoothness, edges[:-1] + shares / 2) / self.smoothness
            frequencies /= np.sqrt(precisions)
        of_cosines, of_sines = rng.standard_normal((2, count, _FREQUENCIES)) * np.sqrt(math.exp(log_variance) * shares)

        def prior(a: Array) -> Array:
            values = np.empty((count, len(a)))
            for start in range(0, len(a), _BLOCK):
                # Sines in single precision are ten times as fast, and their error is below the jitter.
                angles = (a[start : start + _BLOCK] @ frequencies).T.astype(np.float32)
                values[:, start : start + _BLOCK] = of_cosines @ np.cos(angles) + of_sines @ np.sin(angles)
            return values

        return prior

    def _correlation(self, squares: Array) -> Array:
        """exp(-r²/2) for the RBF kernel (Eq. 4.9). With s = r √(2ν), a polynomial in s times exp(-s) (Eq. 4.17)."""
        if math.isinf(self.smoothness):
            return np.exp(-squares / 2)
        s = np.sqrt(2 * self.smoothness * squares)
        polynomial = 1 + s if self.smoothness == 1.5 else 1 + s + s * s / 3
        return polynomial * np.exp(-s)

    def _decay(self, squares: Array, correlation: Array) -> Array:
        """-2 dρ/d(r²), as a multiple of ρ, which saves a second exponential."""
        if math.isinf(self.smoothness):
            return correlation
        s = np.sqrt(2 * self.smoothness * squares)
        ratio = 3 / (1 + s) if self.smoothness == 1.5 else 5 * (1 + s) / (3 + s * (3 + s))
        return correlation * ratio


def _squared_distances(a: Array, b: Array) -> Array:
    """|a|² + |b|² - 2 a·b, for every pair of rows."""
    squares = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.maximum(squares, 0, out=squares)
