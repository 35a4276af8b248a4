"""A Gaussian process of whole curves of residuals, as a belief about their sum of squares.

The curve is a much simpler function of the params than its sum of squares is (Astudillo and Frazier, 2019). All its
entries share one kernel, so they cost one factorisation. They are rotated to their principal components, of which
there are fewer than trials however long the curve is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._utils.types import Array, Rng
from fbmco.surrogates.base import Data, Oracles, Posterior, Score
from fbmco.surrogates.features import features
from fbmco.surrogates.gp.kernels import Kernel
from fbmco.surrogates.gp.likelihood import JITTER, Factor, Hyperparameters, Likelihood, thinned
from fbmco.surrogates.gp.posterior import GPPosterior
from fbmco.surrogates.solvers import least_squares_minimum
from fbmco.surrogates.warp import Warp

_KNEE = 4.0  # in typical lengths of a residual
_CAUTION = 0.1
_DRAWN = 12  # components that a fictitious oracle draws; the rest keep their means


@dataclass(frozen=True)
class LengthWarp(Warp):
    """From a sum of squares to the length of its residual, in units of `scale`, and logarithmic beyond 1.

    Shortening the wildest residuals so keeps one exploding simulation from drowning the shapes of all the others.
    """

    @classmethod
    def of(cls, data: Data) -> LengthWarp:
        """A typical length is the median over the space, so trials count by the room around them."""
        a = features(data.space, data.x)
        room = np.sort(cdist(a, a), axis=1)[:, min(1, len(a) - 1)] + 1e-12
        typical = np.quantile(np.sqrt(data.y), 0.5, weights=room, method="inverted_cdf")
        return cls(scale=_KNEE * float(typical or np.sqrt(data.y.max()) or 1.0))

    def forward(self, y: Array) -> Array:
        lengths = np.sqrt(np.maximum(y, 0)) / self.scale
        return np.minimum(lengths, 1) + np.log(np.maximum(lengths, 1))

    def inverse(self, z: Array) -> Array:
        return (self.scale * np.clip(z, 0, 1) * np.exp(np.clip(z - 1, 0, 150))) ** 2

    def slope(self, y: Array) -> Array:
        lengths = np.maximum(np.sqrt(y), 1e-150)
        return 1 / (2 * lengths * np.maximum(lengths, self.scale))


def fit_residual_gp(data: Data, kernel: Kernel, nugget: bool, doubt: float = 1.0) -> ResidualPosterior:
    """`doubt` scales the posterior's variances."""
    warp = LengthWarp.of(data)
    warped = replace(data, stderr=np.empty(0)).warped(warp)
    components = Components(warped)
    learned = thinned(warped)
    likelihood = ResidualLikelihood(learned, kernel, nugget, components if learned is warped else Components(learned))
    found, memory = likelihood.maximum(data.warm_start)
    error = GPPosterior(_zeroed(warped), Warp(), kernel, found.theta, likelihood.nugget(found), memory)
    return ResidualPosterior(warped, warp, components, error, doubt)


class Components:
    """Residuals (n, length) as `scores` (n, components) along `axes`, plus a `rest` that is the same for all."""

    def __init__(self, data: Data) -> None:
        curves = data.residuals
        assert curves is not None
        mean = curves.mean(axis=0)
        _, spreads, axes = np.linalg.svd(curves - mean, full_matrices=False)
        self.axes = axes[: max(int(np.sum(spreads > 1e-9 * spreads[0])), 1)]
        self.scores = curves @ self.axes.T
        self.rest = mean - self.axes.T @ (self.axes @ mean)
        # How many independent functions the curve is worth, as evidence on the kernel.
        self.count = float(spreads.sum() / spreads[0]) if spreads[0] else 1.0


class ResidualLikelihood(Likelihood):
    """Of all components at once, with their common variance at its likeliest value."""

    def __init__(self, data: Data, kernel: Kernel, nugget: bool, components: Components) -> None:
        super().__init__(data, kernel, nugget, None)
        self._components = components

    def __call__(self, vector: Array) -> tuple[float, Array]:
        at = Hyperparameters.unpack(vector)
        scores = self._components.scores
        count = len(scores)
        gram, kernel_gradient = self._gram(at.theta)
        factor = Factor(gram, np.full(count, self.nugget(at) + JITTER), scores[:, 0])
        means, weights = _regress(factor, scores)
        misfit = max(float(np.vdot(scores - means, weights)), 1e-300)
        loss = self._components.count * (count / 2 * math.log(misfit) + np.log(factor.lower.diagonal()).sum())
        root = factor.inverse_root()
        by_gram = self._components.count / 2 * (root.T @ root - count / misfit * weights @ weights.T)
        return self._with_priors(
            at, loss, Hyperparameters(kernel_gradient(by_gram), self.nugget(at) * by_gram.trace(), 0.0)
        )


class ResidualPosterior(Posterior):
    """Independent components, each of which strays from its mean as a multiple of one `error` process."""

    def __init__(self, data: Data, warp: Warp, components: Components, error: GPPosterior, doubt: float) -> None:
        self._doubt = doubt
        self.components = components
        self._error = error
        self._means, self._weights = _regress(error.factor, components.scores)
        misfits = np.einsum("ij,ij->j", components.scores - self._means, self._weights)
        self._variances = doubt * np.maximum(misfits, 0) / len(data)
        self._rest = float(components.rest @ components.rest)
        super().__init__(data, warp, error.noise * float(self._variances.max()), error.memory)

    def moments(self, x: Array) -> tuple[Array, Array]:
        """Each component's mean and variance, both (n, components)."""
        cross, variance = self._error.covariances(x)
        return self._means + cross @ self._weights, np.outer(variance, self._variances)

    def predict_residuals(self, x: Array) -> tuple[Array, Array]:
        """The centre and the spread of each residual, in the objective's units, both (n, length)."""
        mean, variance = self.moments(x)
        axes = self.components.axes
        curves = self.components.rest + mean @ axes
        lengths = np.maximum(np.linalg.norm(curves, axis=1, keepdims=True), 1e-100)
        stretch = np.sqrt(self.warp.inverse(lengths)) / lengths
        return stretch * curves, stretch * np.sqrt(variance @ axes**2)

    def log_likelihood(self, x: Array) -> Array:
        """Of measurements whose errors are 1, up to a constant.

        The model's doubt counts a little against a point. Counted for it, all that is unexplored would seem plausible.
        """
        mean, variance = self.moments(x)
        return -self.warp.inverse(np.sqrt(self._rest + np.sum(mean**2 + _CAUTION * variance, axis=1))) / 2

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The length of a normal vector is close to normal itself. Its square has exact moments, which carry over."""
        mean, variance = self.moments(x)
        expected = self._rest + np.sum(mean**2 + variance, axis=1) + 1e-300
        of_length = np.sum(variance * (mean**2 + variance / 2), axis=1) / expected
        return np.sqrt(expected - of_length), of_length

    def draw(self, count: int, rng: Rng) -> Oracles:
        drawn = min(_DRAWN, len(self._variances))
        errors = self._error.draw(count * drawn, rng)
        deviations = np.sqrt(self._variances[:drawn, None])

        def oracles(x: Array) -> Array:
            mean, variance = self.moments(x)
            leading = mean.T[:drawn] + deviations * errors(x).reshape(count, drawn, -1)
            others = self._rest + np.sum((mean**2 + variance)[:, drawn:], axis=1)
            return np.sqrt(np.sum(leading**2, axis=1) + others)

        return oracles

    def given(self, data: Data) -> ResidualPosterior:
        return ResidualPosterior(data, self.warp, Components(data), self._error.given(_zeroed(data)), self._doubt)

    def believing(self, x: Array) -> ResidualPosterior:
        """As if `x` had given the predicted curves. A worse sum of squares could lie in any direction."""
        if not len(x):
            return self
        data = self.data
        believed = self._as_predicted(x)
        fields = ("x", "y", "stderr", "feasible", "residuals")
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(data, name), getattr(believed, name)]) for name in fields
        }
        return self.given(replace(data, **joined))

    def reinterpolated(self) -> ResidualPosterior:
        return self.given(replace(self._as_predicted(self.data.x), feasible=self.data.feasible))

    def extra_candidates(self, starts: Array, scale: float = 1.0, constraint: Score | None = None) -> Array:
        """The model's least-squares points. Every start is used, as a sum of squares has many narrow valleys."""

        def residuals(x: Array) -> Array:
            mean, variance = self.moments(x)
            return np.column_stack([mean, np.sqrt(variance.sum(axis=1))])  # variance adds to the expected squares

        return np.vstack([least_squares_minimum(residuals, self.data.space, start, scale) for start in starts])

    def _as_predicted(self, x: Array) -> Data:
        curves = self.components.rest + self.moments(x)[0] @ self.components.axes
        return Data(self.data.space, x, np.linalg.norm(curves, axis=1), np.zeros(len(x)), False, residuals=curves)


def _zeroed(data: Data) -> Data:
    return replace(data, y=np.zeros(len(data)), residuals=None)


def _regress(factor: Factor, scores: Array) -> tuple[Array, Array]:
    """Each column's likeliest constant mean, and its weights (K+Σ)⁻¹(y - mean)."""
    for_ones = factor.solve(np.ones(len(scores)))
    centred = scores - scores[0]  # a tight cluster keeps its digits
    means = for_ones @ centred / for_ones.sum()
    return scores[0] + means, factor.solve(centred - means)
