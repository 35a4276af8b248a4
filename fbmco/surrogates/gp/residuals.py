"""A composite objective: a GP of the residual vector, and the posterior of its sum of squares.

The vector is a much simpler function of the params than its sum of squares is (Astudillo and Frazier, 2019). All its
entries share one kernel, so they cost one factorisation. They are rotated to their principal components, of which
there are fewer than trials however long the vector is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._utils.types import Array, Rng
from fbmco.surrogates.base import Data, Oracles, Posterior, Score
from fbmco.surrogates.extra_candidates import least_squares_minimum
from fbmco.surrogates.features import features
from fbmco.surrogates.gp.kernels import Kernel
from fbmco.surrogates.gp.likelihood import JITTER, Cholesky, Hyperparameters, Likelihood, thinned
from fbmco.surrogates.gp.posterior import GPPosterior
from fbmco.surrogates.warp import Warp

_KNEE = 4.0  # in typical lengths of a residual
_VARIANCE_PENALTY = 0.1
_DRAWN_COMPONENTS = 12  # components that a fictitious oracle draws; the rest keep their means


@dataclass(frozen=True)
class LengthWarp(Warp):
    """A warp from a sum of squares to the residual norm, in units of `scale` and logarithmic beyond 1.

    Shrinking the largest residuals keeps one diverging simulation from swamping all the others.
    """

    @classmethod
    def of(cls, data: Data) -> LengthWarp:
        """Scale by the median norm over the space, weighting each trial by the distance to its nearest neighbour."""
        a = features(data.space, data.x)
        spacing = np.sort(cdist(a, a), axis=1)[:, min(1, len(a) - 1)] + 1e-12
        typical = np.quantile(np.sqrt(data.y), 0.5, weights=spacing, method="inverted_cdf")
        return cls(scale=_KNEE * float(typical or np.sqrt(data.y.max()) or 1.0))

    def forward(self, y: Array) -> Array:
        lengths = np.sqrt(np.maximum(y, 0)) / self.scale
        return np.minimum(lengths, 1) + np.log(np.maximum(lengths, 1))

    def inverse(self, z: Array) -> Array:
        return (self.scale * np.clip(z, 0, 1) * np.exp(np.clip(z - 1, 0, 150))) ** 2

    def slope(self, y: Array) -> Array:
        lengths = np.maximum(np.sqrt(y), 1e-150)
        return 1 / (2 * lengths * np.maximum(lengths, self.scale))


def fit_residual_gp(data: Data, kernel: Kernel, nugget: bool, shrinkage: float = 1.0) -> ResidualPosterior:
    """Fit the GP of the residuals. `shrinkage` scales its posterior variance."""
    warp = LengthWarp.of(data)
    warped = replace(data, stderr=np.empty(0)).warped(warp)
    components = Components(warped)
    learned = thinned(warped)
    likelihood = ResidualLikelihood(learned, kernel, nugget, components if learned is warped else Components(learned))
    found, memory = likelihood.maximum(data.warm_start)
    error = GPPosterior(_zeroed(warped), Warp(), kernel, found.theta, likelihood.nugget(found), memory)
    return ResidualPosterior(warped, warp, components, error, shrinkage)


class Components:
    """The principal components of residuals (n, length): `scores` along `axes`, plus a constant `rest`."""

    def __init__(self, data: Data) -> None:
        residuals = data.residuals
        assert residuals is not None
        mean = residuals.mean(axis=0)
        _, spreads, axes = np.linalg.svd(residuals - mean, full_matrices=False)
        self.axes = axes[: max(int(np.sum(spreads > 1e-9 * spreads[0])), 1)]
        self.scores = residuals @ self.axes.T
        self.rest = mean - self.axes.T @ (self.axes @ mean)
        # How many independent functions the residuals are worth, as evidence on the kernel.
        self.count = float(spreads.sum() / spreads[0]) if spreads[0] else 1.0


class ResidualLikelihood(Likelihood):
    """The joint marginal likelihood of all components, with their common variance profiled out."""

    def __init__(self, data: Data, kernel: Kernel, nugget: bool, components: Components) -> None:
        super().__init__(data, kernel, nugget, None)
        self._components = components

    def __call__(self, vector: Array) -> tuple[float, Array]:
        at = Hyperparameters.unpack(vector)
        scores = self._components.scores
        count = len(scores)
        gram, kernel_gradient = self._gram(at.theta)
        factor = Cholesky(gram, np.full(count, self.nugget(at) + JITTER), scores[:, 0])
        means, weights = _regress(factor, scores)
        data_fit = max(float(np.vdot(scores - means, weights)), 1e-300)
        loss = self._components.count * (count / 2 * math.log(data_fit) + np.log(factor.lower.diagonal()).sum())
        root = factor.inverse_root()
        by_gram = self._components.count / 2 * (root.T @ root - count / data_fit * weights @ weights.T)
        gradient = Hyperparameters(kernel_gradient(by_gram), self.nugget(at) * by_gram.trace(), 0.0)
        return self._with_priors(at, loss, gradient)


class ResidualPosterior(Posterior):
    """A posterior of independent components, each its mean plus a multiple of one unit `error` process."""

    def __init__(self, data: Data, warp: Warp, components: Components, error: GPPosterior, shrinkage: float) -> None:
        self._shrinkage = shrinkage
        self.components = components
        self._error = error
        self._means, self._weights = _regress(error.factor, components.scores)
        data_fits = np.einsum("ij,ij->j", components.scores - self._means, self._weights)
        self._variances = shrinkage * np.maximum(data_fits, 0) / len(data)
        self._rest = float(components.rest @ components.rest)
        super().__init__(data, warp, error.noise * float(self._variances.max()), error.memory)

    def moments(self, x: Array) -> tuple[Array, Array]:
        """Return each component's mean and variance, both (n, components)."""
        cross, variance = self._error.covariances(x)
        return self._means + cross @ self._weights, np.outer(variance, self._variances)

    def predict_residuals(self, x: Array) -> tuple[Array, Array]:
        """Return the centre and the spread of each residual, in the objective's units, both (n, length)."""
        mean, variance = self.moments(x)
        axes = self.components.axes
        residuals = self.components.rest + mean @ axes
        lengths = np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-100)
        stretch = np.sqrt(self.warp.inverse(lengths)) / lengths
        return stretch * residuals, stretch * np.sqrt(variance @ axes**2)

    def log_likelihood(self, x: Array, guess: Array | None = None) -> Array:
        """Return the log likelihood of measurements with unit errors, up to a constant.

        Posterior variance counts a little against a point. Counted for it, all that is unexplored would seem plausible.
        Another model's higher `guess` is taken as far as this one's credible intervals allow.
        """
        mean, variance = self.moments(x)

        def of(squares: Array) -> Array:
            return -self.warp.inverse(np.sqrt(self._rest + squares.sum(axis=1))) / 2

        own = of(mean**2 + _VARIANCE_PENALTY * variance)
        if guess is None:
            return own
        return np.clip(guess, own, of(np.maximum(np.abs(mean) - 2 * np.sqrt(variance), 0) ** 2))

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Approximate the residual norm as normal, by matching the exact moments of its square."""
        mean, variance = self.moments(x)
        expected = self._rest + np.sum(mean**2 + variance, axis=1) + 1e-300
        of_length = np.sum(variance * (mean**2 + variance / 2), axis=1) / expected
        return np.sqrt(expected - of_length), of_length

    def draw(self, count: int, rng: Rng) -> Oracles:
        drawn = min(_DRAWN_COMPONENTS, len(self._variances))
        errors = self._error.draw(count * drawn, rng)
        deviations = np.sqrt(self._variances[:drawn, None])

        def oracles(x: Array) -> Array:
            mean, variance = self.moments(x)
            leading = mean.T[:drawn] + deviations * errors(x).reshape(count, drawn, -1)
            others = self._rest + np.sum((mean**2 + variance)[:, drawn:], axis=1)
            return np.sqrt(np.sum(leading**2, axis=1) + others)

        return oracles

    def given(self, data: Data) -> ResidualPosterior:
        return ResidualPosterior(data, self.warp, Components(data), self._error.given(_zeroed(data)), self._shrinkage)

    def believing(self, x: Array) -> ResidualPosterior:
        """Condition on the predicted residuals. A worse sum of squares could lie in any direction."""
        if not len(x):
            return self
        data = self.data
        fantasies = self._as_predicted(x)
        names = ("x", "y", "stderr", "feasible", "residuals")
        joined: dict[str, Any] = {n: np.concatenate([getattr(data, n), getattr(fantasies, n)]) for n in names}
        return self.given(replace(data, **joined))

    def with_incumbent(self, point: Array) -> ResidualPosterior:
        data = self.believing(point).data
        return self.given(replace(data, feasible=np.arange(len(data)) == len(self.data)))

    def variance_explained(self, point: Array, x: Array) -> Array:
        return self._error.variance_explained(point, x)

    def reinterpolated(self) -> ResidualPosterior:
        return self.given(replace(self._as_predicted(self.data.x), feasible=self.data.feasible))

    def extra_candidates(self, starts: Array, scale: float = 1.0, constraint: Score | None = None) -> Array:
        """Return the model's least-squares minima, from every start, as a sum of squares has many narrow valleys."""

        def residuals(x: Array) -> Array:
            mean, variance = self.moments(x)
            return np.column_stack([mean, np.sqrt(variance.sum(axis=1))])  # variance adds to the expected squares

        return np.vstack([least_squares_minimum(residuals, self.data.space, start, scale) for start in starts])

    def _as_predicted(self, x: Array) -> Data:
        residuals = self.components.rest + self.moments(x)[0] @ self.components.axes
        return Data(self.data.space, x, np.linalg.norm(residuals, axis=1), np.zeros(len(x)), False, residuals=residuals)


def _zeroed(data: Data) -> Data:
    return replace(data, y=np.zeros(len(data)), residuals=None)


def _regress(factor: Cholesky, scores: Array) -> tuple[Array, Array]:
    """Return each column's likeliest constant mean, and its weights (K+Σ)⁻¹(y - mean)."""
    for_ones = factor.solve(np.ones(len(scores)))
    centred = scores - scores[0]  # a tight cluster keeps its digits
    means = for_ones @ centred / for_ones.sum()
    return scores[0] + means, factor.solve(centred - means)
