"""Keeping a search away from failures, from pending points and from repeats."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._utils.types import Array, Memory, Rng
from fbmco.strategies.history import History
from fbmco.surrogates import GP, Data, Forest, features
from fbmco.surrogates.base import Score
from fbmco.surrogates.fitting import choose_surrogate, with_fallback

MIN_DISTANCE = 0.03  # a point this near a pending one, in the cube, would tell us the same thing
_REMEMBERED = 300  # the latest trials, which lie where the search now is


class FailureModel:
    """Where evaluations are likely to succeed, by a regression of success (1) and failure (0)."""

    def __init__(self, history: History, memory: Memory) -> None:
        self._history = history
        self._success = None
        self.memory: Memory = {}
        succeeded = history.usable & ~history.failed
        if history.failed.any() and succeeded.any():
            rows = np.flatnonzero(history.usable | history.failed)[-_REMEMBERED:]
            hint = memory.get("failures", {})
            data = Data(
                history.space,
                history.x[rows],
                succeeded[rows].astype(float),
                noisy=True,
                warm_start=hint,
            )
            model = GP("matern32", warp=False) if choose_surrogate(data) == GP() else Forest(warp=False)
            self._success, _, _ = with_fallback(model, data, lambda posterior: posterior)
        if self._success is not None:
            self.memory = {"failures": self._success.memory}
            # Relative to the points that did succeed, so that random crashes rule nothing out.
            self._bar = 0.8 * float(np.median(self._chance(history.x[succeeded][-_REMEMBERED:])))

    def shortfall(self, x: Array) -> Array:
        """How far the chance of success is below the bar; 0 where it is not."""
        return np.zeros(len(x)) if self._success is None else np.maximum(self._bar - self._chance(x), 0)

    def penalize(self, score: Score) -> Score:
        """The score, falling steeply where failure is likely."""
        return score if self._success is None else lambda x: score(x) - 200 * self.shortfall(x)

    def best_candidate(self, x: Array, scores: Array, rng: Rng) -> Array:
        """The highest-scoring candidate, (1, d), that is new, clear of pending points and likely to work."""
        history = self._history
        if np.isnan(scores).all():
            raise FloatingPointError("every score is NaN")
        crowded = nearest_distances(history, x, history.x[history.pending]) < MIN_DISTANCE
        order = np.lexsort((-np.nan_to_num(scores, nan=-np.inf), self.shortfall(x) > 0.02, crowded))
        for chunk in (order[:8], order[8:]):
            if (wanted := history.worth_trying(x[chunk])).any():
                return x[chunk[wanted][:1]]
        return history.random_points(1, rng)

    def _chance(self, x: Array) -> Array:
        assert self._success is not None
        return self._success.warp.inverse(self._success.predict(x)[0])


def nearest_distances(history: History, x: Array, others: Array) -> Array:
    """Each point's distance to the nearest of the others."""
    if not len(others):
        return np.full(len(x), np.inf)
    return cdist(features(history.space, x), features(history.space, others)).min(axis=1)


def emptiest_point(history: History, rng: Rng, failures: FailureModel | None = None) -> Array:
    """Return a point (1, d) far from the trials and from any `failures`, for when no model can choose."""
    # Few candidates, because the farthest of very many is always a corner.
    x = history.random_points(32, rng)
    room = nearest_distances(history, x, history.x[~history.ignored][-2000:])
    return failures.best_candidate(x, room, rng) if failures else x[[room.argmax()]]
