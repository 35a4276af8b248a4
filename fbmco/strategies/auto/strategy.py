"""The default strategy: global proposals find a basin, and a trust region refines it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from fbmco._utils.checks import check_kind
from fbmco._utils.types import Memory, Rng
from fbmco.acquisition import Acquisition, PosteriorMean
from fbmco.problem import Goals
from fbmco.provenance import Role
from fbmco.space import Space
from fbmco.strategies.auto.exploration import exploring_improvement, with_interior_prior
from fbmco.strategies.auto.restarts import Restart
from fbmco.strategies.auto.schedule import has_just_succeeded, local_share, past_warm_up, quota
from fbmco.strategies.auto.settings import DEFAULTS, AutoSettings
from fbmco.strategies.auto.trust_region import propose_locally, suits_trust_region
from fbmco.strategies.auto.variance_reduction import VarianceReduction
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.history import History
from fbmco.surrogates import Surrogate
from fbmco.surrogates.gp.default_models import GlobalModel

_GLOBAL_MODEL = GlobalModel()


@dataclass(frozen=True)
class Auto(Strategy):
    """The default strategy, "auto": Bayesian optimisation, alternating with a trust region around the best trial.

    It restarts on convergence, and has nothing to tune. Nothing after the initial design depends on the number of
    trials in the budget, so stopping early or going on costs nothing. A batch is chosen by the elite objective, on
    oracles drawn from one fit.

    Args:
        surrogate: The model behind global proposals and predictions, such as a `Forest` or a `BoTorchModel`. The trust
            region keeps its own.

    Raises:
        InvalidValue: If `surrogate` is not a `Surrogate`.
    """

    surrogate: Surrogate = _GLOBAL_MODEL
    # These are not arguments, as a default has nothing to tune. Ablations replace them in a subclass.
    auto_settings: ClassVar[AutoSettings] = DEFAULTS

    def __post_init__(self) -> None:
        check_kind("surrogate", self.surrogate, Surrogate, "fbmco.surrogates.Forest()")

    def design_size(self, space: Space, budget: int | None) -> int:
        return min(super().design_size(space, budget), self.auto_settings.design_size)

    def check_goals(self, goals: Goals) -> None:
        """Accept any goals."""

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        """Propose the local part of a batch, or else the global one. The loop asks again for the rest."""
        settings = self.auto_settings.for_history(history)
        if settings.takes_local_steps and suits_trust_region(history):
            return self._propose_on_schedule(Restart.latest(history, settings), count, memory, rng)
        if not (history.noisy and history.objectives == 1 and past_warm_up(history, history.done.sum(), settings) >= 0):
            return self._explore(history, count, memory, rng)
        # The answer is a trial, so the best place has to be tried. No prior has a say in where that is.
        if share := quota(history, "predicted best", settings.incumbent_share, count):
            history = replace(history, prior=None)
            return self._propose_globally(PosteriorMean(), "predicted best", history, share, memory, rng)
        acquisition = VarianceReduction(exploring_improvement(history, settings))
        return self._propose_globally(acquisition, "global", history, count, memory, rng)

    def _propose_on_schedule(self, search: Restart, count: int, memory: Memory, rng: Rng) -> Proposal:
        """Restart, refine the study's incumbent, or go on with the current search, locally or globally."""
        history, settings = search.full_history, search.settings
        if settings.restarts and history.objectives < 2 and not history.space.finite and search.is_over:
            kept = {"polish": memory.get("polish" if search.gap else "local", {})}  # the trust region of the best trial
            new = search.restarted()
            proposal = _with_gain_on_incumbent(self._explore(new.history, 1, kept, rng), new)
            origin = "restart" if proposal.role else proposal.origin
            return replace(proposal, origin=origin, role=None, abandons=search.history.best)

        def locally(history: History, role: Role, share: float) -> Proposal | None:
            in_flight = history.in_flight.sum() + count
            if has_just_succeeded(history, role, count):
                share = max(share, 1 / in_flight, settings.success_share)
            wanted = quota(history, role, share, count, from_top=role == "polish") if history.informative else 0
            return propose_locally(history, role, settings, wanted, memory, rng, in_flight) if wanted else None

        if search.gap > 0 and (polish := locally(history, "polish", settings.incumbent_share)):
            return polish
        local = locally(search.history, "local", local_share(history, search.result_count, settings))
        return _with_gain_on_incumbent(local or self._explore(search.history, count, memory, rng), search)

    def _explore(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        improvement = exploring_improvement(history, self.auto_settings)
        history = with_interior_prior(history, self.auto_settings)
        return self._propose_globally(improvement, "global", history, count, memory, rng)

    def _propose_globally(
        self, acquisition: Acquisition, role: Role, history: History, count: int, memory: Memory, rng: Rng
    ) -> Proposal:
        proposal = BayesianOptimization(self.surrogate, acquisition).propose(history, count, memory, rng)
        if history.informative:  # exploration and fallbacks keep their own origins
            proposal = replace(proposal, origin=proposal.origin if proposal.trouble else role, role=role)
        return replace(proposal, memory=memory | proposal.memory)


def _with_gain_on_incumbent(proposal: Proposal, search: Restart) -> Proposal:
    """Measure the expected gain from the study's incumbent, as stopping rules need, not from the restart's."""
    if proposal.expected_gain is None:
        return proposal
    return replace(proposal, expected_gain=max(proposal.expected_gain - search.gap, 0.0))
