"""How guesses and earlier studies open a search, and then inform it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from fbmco._utils.types import Array, Params, Rng
from fbmco.problem import Problem
from fbmco.space.sampling import is_new, nearest
from fbmco.strategies import History, Proposal
from fbmco.strategies.failure_model import nearest_distances
from fbmco.surrogates import features
from fbmco.warm_start.transfer_learning import Placed, SourceModel, normal_scores
from fbmco.warm_start.user_priors import Guesses, completed

GUESS = "guess"
EARLIER = "earlier study"
DESIGN_SIZE = 3  # guesses and leaders included; knowledge does the rest of a design's work
_MOST_LEADERS = 4
_ROOM = 0.1  # a leader any nearer to a trial would tell little
# Each prior's weight is this, over the number of results (Hvarfner et al., 2022).
_FAITH_IN_GUESSES = 10.0
_FAITH_IN_SOURCES = 20.0


class WarmStart:
    """Guesses and sources in one space. The sources' models are fitted when they are first needed."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = problem.space

    def __bool__(self) -> bool:
        return bool(self.problem.guesses or self.problem.sources)

    def serves(self, problem: Problem) -> bool:
        return all(getattr(problem, part) is getattr(self.problem, part) for part in ("space", "guesses", "sources"))

    def next_guess(self, tried: Array, history: History, rng: Rng) -> tuple[Proposal, Params] | None:
        """The first that is not among the points `tried`, and its own values. It must agree with any fixed ones."""
        space = history.space
        for guess in self._guesses.untried(tried):
            given = space.coordinates([guess])[0]
            if any(abs(given[column] - unit) > 1e-9 for column, unit in space.fixed.items()):
                continue
            middle = np.where(space.unordered, rng.random((1, len(space))), 0.5)
            for around in (self._leaders[:1] if len(self._leaders) else middle, *rng.random((4, 1, len(space)))):
                try:
                    point = completed(space, guess, around)
                except ValueError:  # the fixed values rule it out
                    break
                if is_new(point, history.seen)[0]:
                    return Proposal(point, GUESS), guess
        return None

    def next_from_sources(self, history: History) -> Proposal | None:
        """The best point of a source that most lowers the sources' regrets, each by its best trial here so far."""
        x = self._leaders
        if history.origins.count(EARLIER) >= min(len(self._models), _MOST_LEADERS):
            return None
        if history.space.fixed:
            x = np.vstack([nearest(history.space, point[None]) for point in x])
        tried = history.x[~history.ignored]
        x = x[history.space.feasible(x) & is_new(x, history.seen) & (nearest_distances(history, x, tried) > _ROOM)]
        if not len(x):
            return None
        predicted = self._predicted(x)
        regrets = np.minimum(predicted, self._predicted(tried).min(axis=1, initial=np.inf)[:, None]).sum(axis=0)
        return Proposal(x[[regrets.round(9).argmin()]], EARLIER)

    def with_prior(self, history: History) -> History:
        """With a prior that fades as 1 / n. Only the search heeds it: answers and predictions rest on the trials."""
        if not self:
            return history
        weights = self._weights(history)
        count = max(int(history.done.sum()), 1)

        def prior(x: Array) -> Array:
            total = np.zeros(len(x))
            if self._guesses.params:
                total += _FAITH_IN_GUESSES * self._guesses.log_density(x)
            if weights.any():
                total -= _FAITH_IN_SOURCES * weights @ self._predicted(x) / len(weights)
            return total / count

        return replace(history, prior=prior)

    def trust(self, history: History) -> dict[str, float]:
        """Each source's weight in the prior, from 0 to 1."""
        weights = dict(zip(self._models, self._weights(history).tolist(), strict=True))
        return {source.name: weights.get(source.name, 0.0) for source in self.problem.sources}

    def _weights(self, history: History) -> Array:
        """How well each source has predicted the results here: a correlation, with one more result in its favour."""
        y = normal_scores(history.y[history.done])
        if len(y) < 3 or not (self._models and np.ptp(y)):
            return np.ones(len(self._models))
        predicted = self._predicted(history.x[history.done])
        agreement = np.array([np.corrcoef(each, y)[0, 1] if np.ptp(each) > 1e-9 else 0.0 for each in predicted])
        return np.maximum((len(y) * agreement + 1) / (len(y) + 1), 0)

    @cached_property
    def _guesses(self) -> Guesses:
        return Guesses(self.space, self.problem.guesses)

    @cached_property
    def _models(self) -> dict[str, SourceModel]:
        """By the name of each source that has anything to say."""
        placed = {source.name: Placed(source, self.space) for source in self.problem.sources}
        return {name: SourceModel(each) for name, each in placed.items() if each.is_informative}

    @cached_property
    def _leaders(self) -> Array:
        """The sources' best points, moved into the space. Those come first that suit them all."""
        best = [model.leaders for model in self._models.values()]
        if not best:
            return np.empty((0, len(self.space)))
        x = np.vstack([nearest(self.space, point[None]) for point in np.vstack(best)])
        return x[np.argsort(self._predicted(x).sum(axis=0), kind="stable")]

    def _predicted(self, x: Array) -> Array:
        """By each source, (sources, n)."""
        a = features(self.space, x)
        return np.array([model(a) for model in self._models.values()])
