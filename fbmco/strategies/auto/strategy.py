"""The default strategy: global steps find a basin, and local steps descend it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from fbmco._utils.types import Memory, Rng
from fbmco.acquisition import Acquisition, PosteriorMean
from fbmco.acquisition.functions import Score, improvement
from fbmco.problem import Goals
from fbmco.space import Space
from fbmco.space.sampling import contains
from fbmco.strategies.auto.models import GlobalModel
from fbmco.strategies.auto.restarts import GLOBAL, LEFT, POLISH, Descent
from fbmco.strategies.auto.schedule import SIDE_SHARE, is_local_turn, maturity, turn
from fbmco.strategies.auto.trust_region import LOCAL, can_descend, local_step
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.history import History
from fbmco.surrogates import Posterior, Surrogate
from fbmco.surrogates.features import share_of_choices
from fbmco.surrogates.noise import looks_noisy

_DESIGN = 5  # from then on the model's picks are better than more of a design, in any dimension
_LONG_SHOTS = 3.0
_NOISE_CHECKS = (16, 24, 32, 48, 64, 96, 128)  # trial numbers; each costs two fits


@dataclass(frozen=True)
class Auto(Strategy):
    """Bayesian optimisation over the whole space, in turn with fit-based sampling around the best trial.

    Nothing after the design depends on the budget, so stopping early or going on costs nothing.
    """

    # These are no arguments, as a default has nothing to tune. The ablations change them in subclasses.
    surrogate: ClassVar[Surrogate] = GlobalModel()  # type: ignore[misc]
    takes_local_steps: ClassVar[bool] = True
    restarts: ClassVar[bool] = True
    boldness: ClassVar[float] = 1.0
    shape_rate: ClassVar[float] = 0.3  # how far q's shape moves in a step; a faster one chases the model's errors

    def design_size(self, space: Space, budget: int | None) -> int:
        return min(super().design_size(space, budget), _DESIGN)

    def check_goals(self, goals: Goals) -> None:
        """It serves any."""

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        if _noise_is_in_doubt(history):
            return Proposal(history.x[[history.best]], "noise check", memory)
        if self.takes_local_steps and can_descend(history):
            return self._descend(history, memory, rng)
        # The answer is a trial, and under noise expected improvement circles the best place without trying it.
        is_due = maturity(history, history.done.sum()) >= 0 and turn(history) < SIDE_SHARE
        if history.noisy and history.objectives == 1 and is_due:
            return self._search(PosteriorMean(), "predicted best", history, memory, rng)
        return self._search(self._improvement(history), GLOBAL, history, memory, rng)

    def _descend(self, history: History, memory: Memory, rng: Rng) -> Proposal:
        descent = Descent.latest(history)
        if self.restarts and history.objectives < 2 and not history.space.finite and descent.is_over:
            return self._restart(descent, memory, rng)
        # The best trial of all may lie in a basin that was left, where it still gains digits.
        due = turn(history) >= 1 - SIDE_SHARE or (history.origins[-1] == POLISH and history.best == len(history) - 1)
        if descent.lag > 0 and due and (proposal := local_step(history, POLISH, self.shape_rate, memory, rng)):
            return proposal
        proposal = None
        if descent.history.informative and is_local_turn(
            descent.history, descent.results, history.origins[-1] == LOCAL
        ):
            proposal = local_step(descent.history, LOCAL, self.shape_rate, memory, rng)
        proposal = proposal or self._search(self._improvement(history), GLOBAL, descent.history, memory, rng)
        return _beyond_the_record(proposal, descent)

    def _restart(self, ended: Descent, memory: Memory, rng: Rng) -> Proposal:
        """The first step of a new descent. If the old one holds the record, polishing goes on with its q."""
        polish = memory.get(POLISH if ended.lag else LOCAL, {})
        descent = ended.following()
        proposal = self._search(self._improvement(ended.whole), "restart", descent.history, {POLISH: polish}, rng)
        return replace(_beyond_the_record(proposal, descent), diagnostics={LEFT: ended.history.best})

    def _improvement(self, history: History) -> Acquisition:
        """Three things call for more exploring than the model's own spread would bring.

        One ligand or one operator often stands far out from the others, which a Gaussian prior all but rules out.
        The chance of breaking a limit holds a search close to the first feasible region that it finds.
        And where poor trials get stopped, a long shot costs little.
        """
        is_confined = history.metrics is not None and history.objectives == 1  # and so with limits
        reasons = share_of_choices(history.space) + is_confined + _LONG_SHOTS * history.saved**2
        return _WideImprovement(1 + self.boldness * reasons)

    def _search(self, acquisition: Acquisition, origin: str, history: History, memory: Memory, rng: Rng) -> Proposal:
        proposal = BayesianOptimization(self.surrogate, acquisition).propose(history, 1, memory, rng)
        origin = origin if proposal.origin == "gp" else proposal.origin
        return replace(proposal, origin=origin, memory=memory | proposal.memory)


@dataclass(frozen=True)
class _WideImprovement(Acquisition):
    """Log expected improvement, with a spread that is `widening` times the model's."""

    widening: float

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        return improvement(posterior, self.widening)


def _beyond_the_record(proposal: Proposal, descent: Descent) -> Proposal:
    """Stopping rules want the gain on the study's best value, which is at least that on the descent's less the lag."""
    if proposal.expected_gain is None:
        return proposal
    return replace(proposal, expected_gain=max(proposal.expected_gain - descent.lag, 0.0))


def _noise_is_in_doubt(history: History) -> bool:
    """Whether to repeat the best trial: a rugged function looks noisy, and one repeat tells them apart."""
    space = history.space
    due = history.noisy is None and len(history) in _NOISE_CHECKS and history.informative
    if not due or space.finite or space.fixed or "noise check" in history.origins[-32:]:
        return False
    return contains(space, history.x[[history.best]]) and looks_noisy(history.data())
