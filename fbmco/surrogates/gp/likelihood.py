"""The GP's marginal likelihood, as a function of its kernel, nugget and warp.

Equations are those of Rasmussen and Williams (2006).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fbmco._utils.minimizers import lbfgsb
from fbmco._utils.types import Array, Memory
from fbmco.surrogates.base import Data
from fbmco.surrogates.features import features
from fbmco.surrogates.gp.kernels import Kernel
from fbmco.surrogates.warp import Bend, Warp

JITTER = 1e-10  # the least noise variance, in model units
# A search that starts with too little noise explains it away with short lengthscales.
_LOG_NUGGET_START = math.log(0.03)
_KNEE_STEP = 1e-6
_ROUNDING = 1e-14  # relative to a typical value
_LINEAR_ERRORS = 30  # with a knee of so many standard errors, the bias is about a twentieth of one
_MAX_VALUES = 300  # more values barely move the hyperparameters, and cost n^3


class Hyperparameters(NamedTuple):
    """What the likelihood is maximised over. A gradient has the same parts."""

    theta: Array  # the kernel's
    log_nugget: float
    log_knee: float

    @classmethod
    def unpack(cls, vector: Array) -> Hyperparameters:
        return cls(vector[:-2], vector[-2], vector[-1])

    def packed(self) -> Array:
        return np.concatenate([self.theta, [self.log_nugget, self.log_knee]])


class Cholesky:
    """The Cholesky factor L of K + Σ, where Σ is the diagonal of noise variances, and what follows from it."""

    def __init__(self, gram: Array, noise: Array, y: Array) -> None:
        for extra in (0.0, 1e-13, 1e-10, 1e-7):
            self.noise = noise + extra * gram.diagonal()
            self.lower, failed = lapack.dpotrf(gram + np.diag(self.noise), lower=True, overwrite_a=True)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("the kernel matrix is not positive definite")
        for_values, for_ones = self.solve(np.array([y, np.ones(len(y))]).T).T
        self.mean = float(for_values.sum() / for_ones.sum())  # the likeliest constant: m = 1ᵀ(K+Σ)⁻¹y / 1ᵀ(K+Σ)⁻¹1
        self.weights = for_values - self.mean * for_ones  # w = (K+Σ)⁻¹(y - m)

    def solve(self, right: Array) -> Array:
        return lapack.dpotrs(self.lower, right, lower=True)[0]

    def inverse_root(self) -> Array:
        return lapack.dtrtri(self.lower, lower=True)[0]


class _Warped(NamedTuple):
    y: Array
    known_noise: Array  # the variances of the errors that were told
    log_jacobian: float


class Likelihood:
    """The negative log posterior of packed `Hyperparameters`, and its gradient.

    The warp's Jacobian is included, so that different knees compete on the values as they were told.
    """

    def __init__(self, data: Data, kernel: Kernel, nugget: bool, bend: Bend | None) -> None:
        self.data = data
        self.kernel = kernel
        self.has_nugget = nugget
        self.has_warp = bend is not None
        self._gram = kernel.gram(kernel.embed(features(data.space, data.x)))
        self._linear = Warp.fit(data.y, bend=bend or "log", pivot=data.pivot)
        self._min_knee = 0.0 if bend == "square" else _resolution(data, self._linear.low) / self._linear.scale
        self._error_unknown = np.isnan(data.stderr)
        self._unwarped = None if self.has_warp else self._warped_by(self._linear)
        nugget_prior = _NUGGET_PRIORS[None if data.noisy is None else bool(data.noisy)]
        # A square is right for cones alone. Elsewhere its knee must get far enough to leave a polynomial intact.
        knee_prior = (1.0, 6.0 if bend == "square" else 2.0)
        self._priors = np.column_stack([nugget_prior, knee_prior])
        highest_knee = 20.0 if bend == "square" else 9.0
        self.start = Hyperparameters(kernel.start, _LOG_NUGGET_START, knee_prior[0]).packed()
        lowest = Hyperparameters(kernel.bounds[:, 0], math.log(JITTER), -9.0)
        highest = Hyperparameters(kernel.bounds[:, 1], 1.0, highest_knee)
        self.bounds = np.column_stack([lowest.packed(), highest.packed()])

    def nugget(self, at: Hyperparameters) -> float:
        return math.exp(at.log_nugget) if self.has_nugget else 0.0

    def warp(self, at: Hyperparameters) -> Warp:
        knee = self._min_knee + math.exp(at.log_knee)
        return self._linear.with_knee(knee, self.data.y) if self.has_warp else self._linear

    def __call__(self, vector: Array) -> tuple[float, Array]:
        at = Hyperparameters.unpack(vector)
        warped = self._unwarped or self._warped_by(self.warp(at))
        nugget_noise = self.nugget(at) * self._error_unknown
        noise = warped.known_noise + nugget_noise
        gram, kernel_gradient = self._gram(at.theta)
        factor = Cholesky(gram, noise, warped.y)

        # Eq. 5.8: (y - m)ᵀ(K+Σ)⁻¹(y - m) / 2 + log |K+Σ| / 2, less a constant.
        data_fit = (warped.y - factor.mean) @ factor.weights / 2
        loss = data_fit + np.log(factor.lower.diagonal()).sum() - warped.log_jacobian

        # Eq. 5.9: the gradient in K is ((K+Σ)⁻¹ - wwᵀ) / 2, and that in y is w.
        root = factor.inverse_root()
        by_gram = (root.T @ root - np.outer(factor.weights, factor.weights)) / 2
        by_nugget = self.nugget(at) * (by_gram.diagonal() @ self._error_unknown)
        by_knee = 0.0
        if self.has_warp:  # the warp costs O(n), so a difference is as cheap as a derivative
            perturbed = self._warped_by(self.warp(at._replace(log_knee=at.log_knee + _KNEE_STEP)))
            change = factor.weights @ (perturbed.y - warped.y)
            change += by_gram.diagonal() @ (perturbed.known_noise + nugget_noise - noise)
            by_knee = (change - (perturbed.log_jacobian - warped.log_jacobian)) / _KNEE_STEP

        return self._with_priors(at, loss, Hyperparameters(kernel_gradient(by_gram), by_nugget, by_knee))

    def _with_priors(self, at: Hyperparameters, loss: float, gradient: Hyperparameters) -> tuple[float, Array]:
        kernel_penalty, by_kernel_penalty = self.kernel.penalty(at.theta)
        centres, widths = self._priors
        deviations = (np.array([at.log_nugget, at.log_knee]) - centres) / widths
        by_priors = np.concatenate([by_kernel_penalty, deviations / widths])
        return float(loss + kernel_penalty + deviations @ deviations / 2), gradient.packed() + by_priors

    def maximum(self, warm_start: Memory) -> tuple[Hyperparameters, Memory]:
        """Return the maximum a posteriori hyperparameters, and the warm start of the next fit."""
        previous = warm_start.get("hyperparameters")
        is_warm = isinstance(previous, list) and len(previous) == len(self.start)
        age = warm_start.get("age", 0) + 1 if is_warm else 1
        # A few steps are enough, as the next fit goes on from there. A warm start alone can stay in a poor
        # optimum for good, so the search also starts afresh whenever its age has doubled.
        steps = 50 if self.data.is_for_batch else 12
        fits = [self.minimize(np.clip(np.array(previous, dtype=float), *self.bounds.T), steps)] if is_warm else []
        if not is_warm or self.data.is_for_batch or (age >= 8 and age.bit_count() == 1):
            fits.append(self.minimize(self.start, 50))
        loss, vector = min(fits, key=lambda fit: fit[0])
        return Hyperparameters.unpack(vector), {"hyperparameters": vector.tolist(), "loss": loss, "age": age}

    def minimize(self, start: Array, iterations: int) -> tuple[float, Array]:
        def loss(vector: Array) -> tuple[float, Array]:
            try:
                return self(vector)
            except np.linalg.LinAlgError:  # rounding ruins these lengthscales; a large loss turns the line search back
                return 1e10, np.zeros(len(vector))

        return lbfgsb(loss, start, self.bounds, first_step=0.5, tolerance=0.03, iterations=iterations)

    def _warped_by(self, warp: Warp) -> _Warped:
        slope = warp.slope(self.data.y)
        known_noise = noise_variances(self.data.stderr * slope, 0.0)
        return _Warped(warp.forward(self.data.y), known_noise, float(np.log(slope * warp.scale).sum()))


# The mean and the standard deviation of the log nugget, by whether the values are noisy.
_NUGGET_PRIORS = {
    True: (math.log(0.03), 2.0),  # known noise is rarely tiny
    None: (math.log(1e-6), 5.0),  # where it is merely possible, the prior reaches down to none
    False: (math.log(1e-5), 3.0),  # on exact values a nugget stands for roughness
}


def _resolution(data: Data, low: float) -> float:
    """Return the distance from `low` within which a logarithmic warp must stay nearly linear.

    The Jacobian rewards each value at `low` without bound as the knee shrinks, so ties there would collapse the warp.
    But ties show that the values have no finer detail than the gap to the next one. And a warp that bends within the
    noise weights high readings unlike low ones, which biases their mean.
    """
    order = np.argsort(np.abs(data.y - low))
    heights = np.abs(data.y[order] - low)
    ties = int(np.sum(heights <= _ROUNDING * np.quantile(np.abs(data.y), 0.75)))
    gap = heights[ties] if 1 < ties < len(heights) else 0.0
    noise = np.nan_to_num(data.stderr[order[: len(order) // 4 + 1]]).min()
    return float(max(data.resolution, gap, _LINEAR_ERRORS * noise))


def noise_variances(stderr: Array, nugget: float) -> Array:
    """Return each value's own error where it has one, and otherwise the nugget."""
    return np.where(np.isnan(stderr), nugget, np.minimum(stderr, 1e6) ** 2) + JITTER


def thinned(data: Data) -> Data:
    """Subsample the values, evenly in rank."""
    if len(data) <= _MAX_VALUES:
        return data
    ranks = np.linspace(0, len(data) - 1, _MAX_VALUES).astype(int)
    return data.take(np.argsort(data.y, kind="stable")[ranks])
