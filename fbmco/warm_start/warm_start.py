"""The warm start: user priors and earlier studies give the first trials, then weight the acquisition function."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.problem import Problem
from fbmco.space.sampling import is_new, nearest
from fbmco.strategies import History, Proposal
from fbmco.strategies.failure_model import nearest_distances
from fbmco.surrogates import features
from fbmco.warm_start.transfer_learning import ProjectedSource, SourceModel, normal_scores
from fbmco.warm_start.user_priors import UserPrior, complete_guess

DESIGN_SIZE = 3  # guesses and transferred points included; the priors do the rest of a design's work
_MAX_TRANSFERRED = 4
_MIN_DISTANCE = 0.1  # a transferred point any nearer to a trial would tell little
# Each prior's weight is this, over the number of results (Hvarfner et al., 2022).
_USER_PRIOR_WEIGHT = 10.0
_TRANSFER_WEIGHT = 20.0


class WarmStart:
    """A problem's user prior and transfer models. The models are fitted when they are first needed."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = problem.space.design

    def __bool__(self) -> bool:
        return bool(self.problem.guesses or self.problem.sources)

    def is_valid_for(self, problem: Problem) -> bool:
        return all(getattr(problem, part) is getattr(self.problem, part) for part in ("space", "guesses", "sources"))

    def next_guess(self, tried: Array, history: History, rng: Rng) -> Proposal | None:
        """Propose the first guess that is not `tried` and agrees with any fixed values."""
        space = history.space
        for guess in self._user_prior.untried(tried):
            given = space.coordinates([guess])[0]
            if np.any(np.abs(space.snap(np.nan_to_num(given)[None])[0] - given)[[*space.fixed, *space.among]] > 1e-9):
                continue
            middle = np.where(space.unordered, rng.random((1, len(space))), 0.5)
            for around in (self._incumbents[:1] if len(self._incumbents) else middle, *rng.random((4, 1, len(space)))):
                try:
                    point = complete_guess(space, guess, around)
                except ValueError:  # the fixed values rule it out
                    break
                if is_new(point, history.seen)[0]:
                    return Proposal(point, "guess", role="guess", exact=guess)
        return None

    def next_transferred(self, history: History) -> Proposal | None:
        """Propose the source incumbent that most lowers the sources' total regret, given the trials so far."""
        x = self._incumbents
        if history.roles.count("transfer") >= min(len(self._models), _MAX_TRANSFERRED):
            return None
        if history.space.is_restricted:
            x = np.vstack([nearest(history.space, point[None]) for point in x])
        tried = history.x[~history.ignored]
        is_far = nearest_distances(history, x, tried) > _MIN_DISTANCE
        x = x[history.space.feasible(x) & is_new(x, history.seen) & is_far]
        if not len(x):
            return None
        predicted = self._predicted(x)
        regrets = np.minimum(predicted, self._predicted(tried).min(axis=1, initial=np.inf)[:, None]).sum(axis=0)
        return Proposal(x[[regrets.round(9).argmin()]], "earlier study", role="transfer")

    def with_prior(self, history: History) -> History:
        """Add a prior that decays as 1 / n. It affects only proposals, never results or predictions."""
        if not self:
            return history
        weights = self._weights(history)
        count = max(int(history.done.sum()), 1)

        def prior(x: Array) -> Array:
            total = np.zeros(len(x))
            if self._user_prior.params:
                total += _USER_PRIOR_WEIGHT * self._user_prior.log_density(x)
            if weights.any():
                total -= _TRANSFER_WEIGHT * weights @ self._predicted(x) / len(weights)
            return total / count

        return replace(history, prior=prior, regressors=self._at_features if self._models else None)

    def trust(self, history: History) -> dict[str, float]:
        """Return each source's weight in the prior, from 0 to 1."""
        weights = dict(zip(self._models, self._weights(history).tolist(), strict=True))
        return {source.name: weights.get(source.name, 0.0) for source in self.problem.sources}

    def _weights(self, history: History) -> Array:
        """Weight each source by its correlation with the results here, plus one pseudo-observation in its favour."""
        y = normal_scores(history.y[history.done])
        if len(y) < 3 or not (self._models and np.ptp(y)):
            return np.ones(len(self._models))
        predicted = self._predicted(history.x[history.done])
        correlations = np.array([np.corrcoef(each, y)[0, 1] if np.ptp(each) > 1e-9 else 0.0 for each in predicted])
        return np.maximum((len(y) * correlations + 1) / (len(y) + 1), 0)

    @cached_property
    def _user_prior(self) -> UserPrior:
        return UserPrior(self.space, self.problem.guesses)

    @cached_property
    def _models(self) -> dict[str, SourceModel]:
        placed = {source.name: ProjectedSource(source, self.space) for source in self.problem.sources}
        return {name: SourceModel(each) for name, each in placed.items() if each.is_informative}

    @cached_property
    def _incumbents(self) -> Array:
        """The sources' best points, projected into the space and sorted by total predicted score."""
        best = [model.incumbents for model in self._models.values()]
        if not best:
            return np.empty((0, len(self.space)))
        x = np.vstack([nearest(self.space, point[None]) for point in np.vstack(best)])
        return x[np.argsort(self._predicted(x).sum(axis=0), kind="stable")]

    def _predicted(self, x: Array) -> Array:
        """Return each source's predicted scores, (sources, n)."""
        return self._at_features(features(self.space, x))

    def _at_features(self, a: Array) -> Array:
        return np.array([model(a) for model in self._models.values()])
