"""The default strategy: global steps find the basin, and local steps descend it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fbmco._types import Array, Memory, Rng
from fbmco.acquisition import Acquisition, ExpectedImprovement, PosteriorMean
from fbmco.acquisition.scores import Score
from fbmco.space import Space
from fbmco.space.sampling import contains
from fbmco.strategies.auto.local import CONVERGED, LOCAL, local_step
from fbmco.strategies.auto.rivals import Rivals, plain_axes
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.core.base import Proposal, Strategy
from fbmco.strategies.core.history import History
from fbmco.strategies.core.screening import ELBOW_ROOM, Screen, emptiest_point, gaps
from fbmco.surrogates import Data, Posterior
from fbmco.surrogates.noise import looks_noisy

_WAIT = 5  # results for each parameter, before any step but a global one
_POLISH = 0.3  # the share of steps for a best point that is settled, or known only as well as the noise allows
_NOISE_CHECKS = (16, 24, 32, 48, 64, 96, 128)  # trial numbers; each costs two fits


@dataclass(frozen=True)
class Auto(Strategy):
    """Bayesian optimisation over the whole space, in turn with fit-based sampling around the best trial.

    Nothing after the design depends on the budget, so stopping early or going on costs nothing.
    """

    # These are no arguments, as a default has nothing to tune. The ablations change them in subclasses.
    surrogate: ClassVar[Rivals] = Rivals()  # type: ignore[misc]
    takes_local_steps: ClassVar[bool] = True
    shape_rate: ClassVar[float] = 0.3  # how far q's shape moves in a step; a faster one chases the model's errors
    reluctance: ClassVar[float] = 50  # with so many results, a point on a face must promise e times as much

    def design_size(self, space: Space, budget: int | None) -> int:
        """In many dimensions the model's picks are better than more of a design."""
        return min(super().design_size(space, budget), 30)

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        if _noise_is_in_doubt(history):
            return Proposal(history.x[[history.best]], "noise check", memory)
        descends = self.takes_local_steps and _descends(history)
        settled = descends and _has_settled(history.data())
        if descends and _local_turn(history, settled):
            screen = Screen(history, memory)
            if proposal := local_step(history, self.surrogate, self.shape_rate, screen, memory.get(LOCAL, {}), rng):
                return replace(proposal, memory=memory | screen.memory | {LOCAL: proposal.memory})
        # The answer is a trial, and under noise expected improvement circles the best place without trying it.
        if history.noisy and _maturity(history) >= 0 and _turn(history) < _POLISH:
            return self._search(PosteriorMean(), "predicted best", history, memory, rng)
        proposal = self._search(_GlobalImprovement(self.reluctance, shun_best=settled), "global", history, memory, rng)
        if settled and gaps(history, proposal.points, history.x[[history.best]])[0] < 0.9 * ELBOW_ROOM:
            # The model is sure that there is nothing else, so only a surprise can help.
            point = emptiest_point(history, rng, Screen(history, proposal.memory))
            return replace(proposal, points=point, origin="exploration")
        return proposal

    def _search(self, acquisition: Acquisition, origin: str, history: History, memory: Memory, rng: Rng) -> Proposal:
        proposal = BayesianOptimization(self.surrogate, acquisition).propose(history, 1, memory, rng)
        origin = origin if proposal.origin == "gp" else proposal.origin
        return replace(proposal, origin=origin, memory=memory | proposal.memory)


@dataclass(frozen=True)
class _GlobalImprovement(Acquisition):
    """Log expected improvement, plus a fading log prior against the faces of the cube.

    A GP is least sure at the faces, whereas people put their bounds where they expect nothing good.
    With `shun_best` it falls steeply near the best trial, where the model's jitter would promise gains for ever.
    """

    reluctance: float
    shun_best: bool

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        data = posterior.data
        improvement = ExpectedImprovement().scorer(posterior, rng)
        weights = ~data.space.unordered * self.reluctance / len(data)
        best = data.x[data.best]

        def inward(x: Array) -> Array:
            return improvement(x) - np.square(np.square(2 * x - 1)) @ weights

        def elsewhere(x: Array) -> Array:
            return inward(x) - 1e3 * np.maximum(1 - np.linalg.norm(x - best, axis=1) / ELBOW_ROOM, 0) ** 2

        return elsewhere if self.shun_best else inward


def _descends(history: History) -> bool:
    """Whether there are local steps at all. Under noise a neighbourhood has too few values to average it out."""
    space = history.space
    return not history.noisy and not space.fixed and history.informative and bool(plain_axes(space).any())


def _has_settled(data: Data) -> bool:
    """Whether the trials around the best have converged, or are close and agree to eight digits of the gain so far.

    Closeness alone would stop too soon at the tip of a cone, and agreement alone in a narrow valley with high walls.
    """
    dim = len(data.space)
    least = data.y[data.best]
    distances = np.linalg.norm(data.x - data.x[data.best], axis=1)
    distances[distances == 0] = np.inf  # repeats say nothing of the surroundings
    nearest = np.argsort(distances)[: dim + 1]
    design_median = np.median(data.y[: 2 * dim + 1])
    width = distances[nearest].max()
    agree = data.y[nearest].max() - least < 1e-8 * (design_median - least)
    return bool(width < (1e-3 if agree else 2 * CONVERGED))


def _local_turn(history: History, settled: bool) -> bool:
    """Local steps start once the global model has had its say, and take a growing share until the basin settles."""
    if settled:
        return _turn(history) < _POLISH
    if history.origins[-1] == LOCAL and history.best == len(history) - 1:
        return True  # a success earns another
    maturity = _maturity(history)
    return maturity >= 0 and _turn(history) < min(0.2 + 0.1 * maturity, 0.85)


def _maturity(history: History) -> float:
    """Results for each parameter beyond the wait. No budget allows a wait for more than ten parameters."""
    return float(history.done.sum() / min(max(history.space.movable.sum(), 1), 10) - _WAIT)


def _turn(history: History) -> float:
    """A fraction for this step. Multiples of the golden ratio interleave two kinds of step evenly, at any share."""
    return float(len(history) * (5**0.5 - 1) / 2 % 1)


def _noise_is_in_doubt(history: History) -> bool:
    """Whether to repeat the best trial: a rugged function looks noisy, and one repeat tells them apart."""
    space = history.space
    due = history.noisy is None and len(history) in _NOISE_CHECKS and history.informative
    if not due or space.finite or space.fixed or "noise check" in history.origins[-32:]:
        return False
    return contains(space, history.x[[history.best]]) and looks_noisy(history.data())
