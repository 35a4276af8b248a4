"""What the GP needs of a kernel, and the built-in kernels in closed form.

At our sizes GPyTorch's overhead for each call costs ten times the arithmetic, so the built-in
kernels are computed here. `to_gpytorch` gives the model that they must agree with.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import special

from fbmco._manners import tidy_imports
from fbmco._types import Array, Rng
from fbmco.surrogates.base import Oracles
from fbmco.surrogates.metrics import Lengthscales

SMOOTHNESS = {"matern32": 1.5, "matern52": 2.5, "rbf": math.inf}
_FREQUENCIES = 512


class Kernel(Protocol):
    """A covariance of features with unconstrained hyperparameters `theta`."""

    start: Array
    bounds: Array  # (len(theta), 2)

    def embed(self, a: Array) -> Array:
        """Features as the inputs that the other methods take."""

    def gram(self, a: Array) -> Callable[[Array], tuple[Array, Callable[[Array], Array]]]:
        """A function of theta that gives K(a, a), and turns a loss's gradient in K into its gradient in theta."""

    def cross(self, theta: Array, a: Array, b: Array) -> Array: ...

    def diagonal(self, theta: Array, a: Array) -> Array: ...

    def penalty(self, theta: Array) -> tuple[float, Array]:
        """The negative log prior, up to a constant, and its gradient."""

    def draw_prior(self, theta: Array, anchors: Callable[[], Array], count: int, rng: Rng) -> Oracles:
        """Functions from the prior. `anchors` gives points that cover the space, if needed."""

    def to_gpytorch(self, theta: Array) -> Any: ...


class Stationary:
    """A scaled Matérn or RBF kernel. `theta` is the metric's, then the log variance."""

    def __init__(self, smoothness: float, metric: Lengthscales, variance_width: float = 2.0) -> None:
        self.smoothness, self.metric = smoothness, metric
        self.start, self.widths = np.append(metric.start, 0.0), np.append(np.ones(len(metric.start)), variance_width)
        self.bounds = self.start[:, None] + 6 * np.outer(self.widths, [-1, 1])

    def embed(self, a: Array) -> Array:
        return a

    def gram(self, a: Array) -> Callable[[Array], tuple[Array, Callable[[Array], Array]]]:
        return partial(self._gram, a - a[0])

    def _gram(self, a: Array, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        scaled = self.metric.scale(theta[:-1], a)
        variance = math.exp(theta[-1])
        squares = _squared_distances(scaled, scaled)
        correlation = self._correlation(squares)

        def gradient(outer: Array) -> Array:
            # Sum over j of weight_ij (a_j - a_i) for each point, without the (n, n, d) array.
            weights = outer * self._decay(squares, correlation)
            by_scaled = 2 * (weights @ scaled - weights.sum(axis=1)[:, None] * scaled)
            return variance * np.append(self.metric.gradient(theta[:-1], a, by_scaled), np.vdot(outer, correlation))

        return variance * correlation, gradient

    def cross(self, theta: Array, a: Array, b: Array) -> Array:
        squares = _squared_distances(self.metric.scale(theta[:-1], a - b[0]), self.metric.scale(theta[:-1], b - b[0]))
        return math.exp(theta[-1]) * self._correlation(squares)

    def diagonal(self, theta: Array, a: Array) -> Array:
        return np.full(len(a), math.exp(theta[-1]))

    def penalty(self, theta: Array) -> tuple[float, Array]:
        deviations = (theta - self.start) / self.widths
        return float(deviations @ deviations) / 2, deviations / self.widths

    def draw_prior(self, theta: Array, anchors: Callable[[], Array], count: int, rng: Rng) -> Oracles:
        """Random Fourier features. The spectrum of a Matérn kernel is a Student t."""
        frequencies = self.metric.scale(theta[:-1], rng.standard_normal((len(self.metric.owners), _FREQUENCIES)).T).T
        shares = np.full(_FREQUENCIES, 1 / _FREQUENCIES)
        if math.isfinite(self.smoothness):
            # What the data leave uncertain is the rare high frequencies, so quantiles crowd into that tail.
            edges = np.linspace(0, 1, _FREQUENCIES + 1) ** 4
            shares = np.diff(edges)
            precisions = special.gammaincinv(self.smoothness, edges[:-1] + shares / 2) / self.smoothness
            frequencies /= np.sqrt(precisions)
        weights = rng.standard_normal((2, count, _FREQUENCIES)) * np.sqrt(math.exp(theta[-1]) * shares)

        def prior(a: Array) -> Array:
            # Sines in single precision are ten times as fast, and their error is below the jitter.
            angles = (a @ frequencies).T.astype(np.float32)
            return weights[0] @ np.cos(angles) + weights[1] @ np.sin(angles)

        return prior

    def to_gpytorch(self, theta: Array) -> Any:
        with tidy_imports():
            from fbmco.surrogates.gpytorch_models import stationary_module

        return stationary_module(self, theta)

    def _correlation(self, squares: Array) -> Array:
        if math.isinf(self.smoothness):
            return np.exp(-squares / 2)
        r = np.sqrt(2 * self.smoothness * squares)
        return (1 + r if self.smoothness == 1.5 else 1 + r + r * r / 3) * np.exp(-r)

    def _decay(self, squares: Array, correlation: Array) -> Array:
        """-2 times the derivative of the correlation in the squared distance."""
        if math.isinf(self.smoothness):
            return correlation
        r = np.sqrt(2 * self.smoothness * squares)
        return correlation * (3 / (1 + r) if self.smoothness == 1.5 else 5 * (1 + r) / (3 + r * (3 + r)))


def _squared_distances(a: Array, b: Array) -> Array:
    squares = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.maximum(squares, 0, out=squares)
