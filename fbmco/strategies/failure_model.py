"""The failure model, and distances from other trials."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._utils.types import Array, Memory, Rng
from fbmco.strategies.history import History
from fbmco.surrogates import GP, Data, Forest, features
from fbmco.surrogates.base import Score
from fbmco.surrogates.fitting import choose_surrogate, with_fallback

MIN_DISTANCE = 0.03  # a point this near a pending one, in the cube, would tell us the same thing
_MAX_TRIALS = 300  # the latest trials, which lie where the search now is


class FailureModel:
    """A model of the probability of success, by a regression of success (1) and failure (0)."""

    def __init__(self, history: History, memory: Memory) -> None:
        self._success = None
        self.memory: Memory = {}
        succeeded = history.usable & ~history.failed
        if history.failed.any() and succeeded.any():
            rows = np.flatnonzero(history.usable | history.failed)[-_MAX_TRIALS:]
            y = succeeded[rows].astype(float)
            data = Data(history.space, history.x[rows], y, noisy=True, warm_start=memory.get("failures", {}))
            model = GP("matern32", warp=False) if choose_surrogate(data) == GP() else Forest(warp=False)
            self._success, _, _ = with_fallback(model, data, lambda posterior: posterior)
        if self._success is not None:
            self.memory = {"failures": self._success.memory}
            # Relative to the points that did succeed, so that random crashes rule nothing out.
            self._threshold = 0.8 * float(np.median(self._probability(history.x[succeeded][-_MAX_TRIALS:])))

    def shortfall(self, x: Array) -> Array:
        """Return how far the probability of success is below the threshold, or 0."""
        return np.zeros(len(x)) if self._success is None else np.maximum(self._threshold - self._probability(x), 0)

    def penalize(self, score: Score) -> Score:
        """Add a steep penalty to the score where failure is likely."""
        return score if self._success is None else lambda x: score(x) - 200 * self.shortfall(x)

    def _probability(self, x: Array) -> Array:
        assert self._success is not None
        return self._success.warp.inverse(self._success.predict(x)[0])


def nearest_distances(history: History, x: Array, others: Array) -> Array:
    if not len(others):
        return np.full(len(x), np.inf)
    return cdist(features(history.space, x), features(history.space, others)).min(axis=1)


def emptiest_point(history: History, rng: Rng) -> Array:
    """Return a point (1, d) far from the trials, for when no model can choose."""
    # Few candidates, because the farthest of very many is always a corner.
    x = history.random_points(32, rng)
    return x[[nearest_distances(history, x, history.x[~history.ignored][-2000:]).argmax()]]
