"""Choose points from a posterior. Pending points, priors, cost, failures and held values enter here, once."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fbmco._utils.types import Array, Memory, Rng
from fbmco.acquisition import Acquisition, Maximizer, MultiStart, PosteriorMean
from fbmco.acquisition.maximizers import add_candidates, neighbours
from fbmco.mco.elite import elite_gain
from fbmco.space import Candidates, Space
from fbmco.space.sampling import is_new, keys
from fbmco.strategies.failure_model import MIN_DISTANCE, FailureModel, nearest_distances
from fbmco.strategies.history import History
from fbmco.surrogates import GPPosterior, Posterior
from fbmco.surrogates.base import Score

MAX_BATCH = 128  # points from one fit; a larger batch takes several
_MAX_FANTASIES = 256
_SMALL_BATCH = 8  # each of whose points gets a search of its own; in a larger one, ever fewer do
_POOL = 150  # the candidates of the last search that the others start from
_LIKELY_FAILURE = 0.02  # a shortfall in the chance of success


class Region(Protocol):
    """A part of the space, and a way to search it."""

    @property
    def spacing(self) -> float:
        """The distance within which two trials would tell the same thing."""

    def search(self, score: Score, posterior: Posterior, hints: Array, rng: Rng) -> tuple[Array, Array]:
        """Return feasible points and their scores, among which is the highest."""

    def around(self, x: Array, rng: Rng) -> Array:
        """Draw a snapped point near each of `x`. It may be infeasible."""


@dataclass(frozen=True)
class Everywhere:
    space: Space
    maximizer: Maximizer = field(default_factory=MultiStart)
    spacing: float = MIN_DISTANCE

    def search(self, score: Score, posterior: Posterior, hints: Array, rng: Rng) -> tuple[Array, Array]:
        x, scores = self.maximizer.search(score, self.space, hints, rng)
        extra = posterior.extra_candidates(np.array([x[scores.argmax()], hints[0]]))
        return add_candidates((x, scores), extra, score, self.space)

    def around(self, x: Array, rng: Rng) -> Array:
        return x if isinstance(self.space, Candidates) else neighbours(self.space, x, rng)


@dataclass(frozen=True)
class Improvement(Acquisition):
    """Log expected improvement, with the standard deviation multiplied by `std_factor`."""

    std_factor: float = 1.0

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        return posterior.improvement_score(self.std_factor)

    log_scorer = scorer


class EliteImprovement(Improvement):
    """The same for one point. Beside other points it is the gain in the elite objective, given a GP of one value."""


class Chooser:
    """All that a choice depends on besides the posterior. `memory` is what to keep of it."""

    def __init__(self, history: History, memory: Memory) -> None:
        self._history = history
        self.failures = FailureModel(history, memory)
        self.memory = self.failures.memory

    def choose(self, posterior: Posterior, acquisition: Acquisition, region: Region, count: int, rng: Rng) -> Array:
        """Return up to `count` new points, (k, d), or none if the region has none."""
        history, count = self._history, min(count, MAX_BATCH)
        posterior = self.with_value_to_beat(posterior, rng)
        hints = posterior.incumbent_points()
        believer, taken = self.believing(posterior), history.pending_or_failed_near(hints[0], _MAX_FANTASIES)
        points = ranked = np.empty((0, len(history.space)))
        scorer = acquisition.log_scorer if history.prior else acquisition.scorer
        while len(points) < count:
            if len(taken) and isinstance(acquisition, EliteImprovement) and isinstance(posterior, GPPosterior):
                score = self._weighted(elite_gain(posterior, taken, acquisition.std_factor, rng))
            else:
                believer = believer.believing(points[-1:])
                score = self._weighted(scorer(believer, rng))
            if len(points) * count < _SMALL_BATCH**2 or len(points) % (2 * _SMALL_BATCH) == 0 or len(ranked) < 2:
                x, scores = region.search(score, believer, hints, rng)
            else:
                x, scores = _refined(ranked[1:], score, region, history.space, rng)
            ranked = self._ranked(x, scores, points, region.spacing)
            if not len(ranked):
                break
            points, taken = np.vstack([points, ranked[:1]]), np.vstack([taken, ranked[:1]])
        return points

    def with_value_to_beat(self, posterior: Posterior, rng: Rng) -> Posterior:
        """Where held values rule out the best trial, make the model's best at those values the incumbent."""
        history, space = self._history, self._history.space
        is_only_fidelity = not space.among and {space.names[c] for c in space.fixed} <= space.target_fidelity.keys()
        if is_only_fidelity or history.objectives != 1 or history.attainable[history.best]:
            return posterior
        x, scores = MultiStart().search(
            PosteriorMean().scorer(posterior, rng), space, posterior.incumbent_points(), rng
        )
        return posterior.with_incumbent(x[[scores.argmax()]])

    def believing(self, posterior: Posterior) -> Posterior:
        """Condition on fantasies at the pending and the failed points, so that neither draws a further trial."""
        return posterior.believing(
            self._history.pending_or_failed_near(posterior.incumbent_points()[0], _MAX_FANTASIES)
        )

    def _weighted(self, score: Score) -> Score:
        prior = self._history.prior
        return self.failures.penalize(score if prior is None else lambda x: score(x) + prior(x))

    def _ranked(self, x: Array, scores: Array, chosen: Array, spacing: float) -> Array:
        """Order the new candidates: first those that are clear of pending points and likely to work, then by score."""
        history = self._history
        if len(x) and np.isnan(scores).all():
            raise FloatingPointError("every score is NaN")
        if not (is_wanted := history.worth_trying(x) & (history.noisy or is_new(x, set(keys(chosen))))).any():
            return x[:0]
        x, scores = x[is_wanted], np.nan_to_num(scores[is_wanted], nan=-np.inf)
        is_crowded = nearest_distances(history, x, np.vstack([history.x[history.pending], chosen])) < spacing
        return x[np.lexsort((-scores, self.failures.shortfall(x) > _LIKELY_FAILURE, is_crowded))]


def _refined(ranked: Array, score: Score, region: Region, space: Space, rng: Rng) -> tuple[Array, Array]:
    """Score some of the last search's candidates, mostly good ones, and then a cloud around the best of those."""
    x = ranked[np.unique(np.geomspace(1, len(ranked), _POOL).astype(int)) - 1]
    scores = score(x)
    cloud = region.around(np.resize(x[np.argsort(-scores)[:4]], (_POOL // 2, len(space))), rng)
    return add_candidates((x, scores), cloud, score, space)
