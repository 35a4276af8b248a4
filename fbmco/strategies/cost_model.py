"""Predict what a trial will cost, and weigh the acquisition function by it (Lee et al., 2020)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from fbmco._utils.types import Array
from fbmco.space import Space
from fbmco.strategies.history import History
from fbmco.surrogates import features

_MAX_TRIALS = 500
_PRIOR_STDS = (10.0, 3.0, 1.0)  # of the log cost's level, and of each feature's slope and curvature
_NOISE_STDS = np.geomspace(0.03, 3, 7)
OVERHEAD = 1 / 200  # of the allowance, added to every cost, so that a useless trial never looks free


class CostModel:
    """A Bayesian regression of the log cost on each feature and its square.

    Costs mostly multiply, so this extrapolates from a few trials, and it takes far less time than a GP.
    """

    def __init__(self, space: Space, x: Array, costs: Array, allowance: float) -> None:
        """`costs` has NaN where one is unknown. At least one must be known."""
        self._space = space
        self.allowance = allowance
        self.overhead = OVERHEAD * allowance
        known = np.flatnonzero(~np.isnan(costs))[-_MAX_TRIALS:]
        y = np.log(costs[known] + 1e-6 * allowance)
        self._centre = float(y.mean())
        basis = self._basis(x[known])
        left, singular, right = np.linalg.svd(basis)
        projected = left.T @ (y - self._centre)
        variances = np.pad(singular**2, (0, len(y) - len(singular))) + _NOISE_STDS[:, None] ** 2
        # The noise, which stands for all that the basis cannot follow, is averaged over its posterior.
        self._noise = float(
            special.softmax(-np.sum(projected**2 / variances + np.log(variances), axis=1) / 2) @ _NOISE_STDS
        )
        shrinkage = self._noise**2 / (np.pad(singular**2, (0, len(right) - len(singular))) + self._noise**2)
        self._covariance = (right.T * shrinkage) @ right
        self._weights = self._covariance @ basis.T @ (y - self._centre) / self._noise**2

    def __call__(self, x: Array) -> Array:
        """Return the median cost at each point."""
        return np.exp(self._centre + self._basis(x) @ self._weights)

    def log_chance_within(self, x: Array, amount: float) -> Array:
        basis = self._basis(x)
        std = np.sqrt(np.einsum("ij,ij->i", basis @ self._covariance, basis) + self._noise**2)
        return special.log_ndtr((np.log(amount) - self._centre - basis @ self._weights) / std)

    def with_prior(self, history: History, left: float) -> History:
        """Add to a history's prior: improvement per cost at first, and ever less so as the allowance goes."""
        exponent = max(left, 0.0) / self.allowance
        earlier = history.prior

        def prior(x: Array) -> Array:
            total = -exponent * np.log(self(x) + self.overhead)
            if left > 0:  # a trial that overruns the allowance is a last resort
                total += np.maximum(self.log_chance_within(x, left), -10)
            return total if earlier is None else total + earlier(x)

        return replace(history, prior=prior)

    def _basis(self, x: Array) -> Array:
        centred = features(self._space, x) - 0.5
        level, slope, curvature = _PRIOR_STDS
        return np.hstack([np.full((len(x), 1), level), slope * centred, curvature * 4 * centred**2])
