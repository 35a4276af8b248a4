"""The default strategy: global proposals find a basin, and a trust region refines it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from fbmco._utils.types import Memory, Rng
from fbmco.acquisition import Acquisition, PosteriorMean
from fbmco.problem import Goals
from fbmco.provenance import Role
from fbmco.space import Space
from fbmco.strategies.auto.exploration import ExploringImprovement
from fbmco.strategies.auto.models import GlobalModel
from fbmco.strategies.auto.restarts import Restart
from fbmco.strategies.auto.schedule import is_local_due, past_warm_up, phase
from fbmco.strategies.auto.settings import DEFAULTS, AutoSettings
from fbmco.strategies.auto.trust_region import propose_locally, suits_trust_region
from fbmco.strategies.auto.variance_reduction import VarianceReduction
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.history import History
from fbmco.surrogates import Surrogate


@dataclass(frozen=True)
class Auto(Strategy):
    """The default strategy, "auto": Bayesian optimisation, alternating with a trust region around the best trial.

    It restarts on convergence, and has nothing to tune. Nothing after the initial design depends on the number of
    trials in the budget, so stopping early or going on costs nothing.
    """

    # These are not arguments, as a default has nothing to tune. Ablations replace them in a subclass.
    auto_settings: ClassVar[AutoSettings] = DEFAULTS
    surrogate: ClassVar[Surrogate] = GlobalModel()  # type: ignore[misc]

    def design_size(self, space: Space, budget: int | None) -> int:
        return min(super().design_size(space, budget), self.auto_settings.design_size)

    def check_goals(self, goals: Goals) -> None:
        """Accept any goals."""

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        settings = self.auto_settings.for_history(history)
        improvement = ExploringImprovement.for_history(history, settings)
        if settings.takes_local_steps and suits_trust_region(history):
            return self._propose_on_schedule(Restart.latest(history, settings), improvement, memory, rng)
        if not (history.noisy and history.objectives == 1 and past_warm_up(history, history.done.sum(), settings) >= 0):
            return self._propose_globally(improvement, "global", history, memory, rng, role="global")
        if phase(history) < settings.incumbent_share:  # the answer is a trial, so the best place has to be tried
            return self._propose_globally(PosteriorMean(), "predicted best", history, memory, rng)
        return self._propose_globally(VarianceReduction(improvement), "global", history, memory, rng, role="global")

    def _propose_on_schedule(self, search: Restart, improvement: Acquisition, memory: Memory, rng: Rng) -> Proposal:
        """Restart, refine the study's incumbent, or go on with the current search, locally or globally."""
        history, settings = search.full_history, search.settings
        if settings.restarts and history.objectives < 2 and not history.space.finite and search.is_over:
            kept = {"polish": memory.get("polish" if search.gap else "local", {})}  # the trust region of the best trial
            new = search.restarted()
            proposal = self._propose_globally(improvement, "restart", new.history, kept, rng)
            return replace(_with_gain_on_incumbent(proposal, new), abandons=search.history.best)
        has_just_improved = history.roles[-1] == "polish" and history.best == len(history) - 1
        is_polish_due = search.gap > 0 and (has_just_improved or phase(history) >= 1 - settings.incumbent_share)
        if is_polish_due and (polish := propose_locally(history, "polish", settings, memory, rng)):
            return polish
        local = None
        last_was_local = history.roles[-1] == "local"
        if search.history.informative and is_local_due(search.history, search.result_count, last_was_local, settings):
            local = propose_locally(search.history, "local", settings, memory, rng)
        proposal = local or self._propose_globally(improvement, "global", search.history, memory, rng, role="global")
        return _with_gain_on_incumbent(proposal, search)

    def _propose_globally(
        self,
        acquisition: Acquisition,
        origin: str,
        history: History,
        memory: Memory,
        rng: Rng,
        role: Role | None = None,
    ) -> Proposal:
        proposal = BayesianOptimization(self.surrogate, acquisition).propose(history, 1, memory, rng)
        if history.informative and not proposal.trouble:  # exploration and fallbacks keep their own origins
            proposal = replace(proposal, origin=origin, role=role)
        return replace(proposal, memory=memory | proposal.memory)


def _with_gain_on_incumbent(proposal: Proposal, search: Restart) -> Proposal:
    """Measure the expected gain from the study's incumbent, as stopping rules need, not from the restart's."""
    if proposal.expected_gain is None:
        return proposal
    return replace(proposal, expected_gain=max(proposal.expected_gain - search.gap, 0.0))
