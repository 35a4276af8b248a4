"""The default strategy: global steps find the basin, and local steps descend it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fbmco._types import Memory, Rng
from fbmco.acquisition import ExpectedImprovement
from fbmco.space import Space
from fbmco.space.sampling import contains
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.history import History
from fbmco.strategies.local import LOCAL, local_step
from fbmco.strategies.screening import Screen
from fbmco.surrogates.noise import looks_noisy
from fbmco.surrogates.rivals import Rivals, plain_axes

_GLOBAL = BayesianOptimization(Rivals(), ExpectedImprovement())
_GOLDEN = (5**0.5 - 1) / 2  # its multiples interleave the two kinds of step evenly, at any share
_NOISE_CHECKS = (16, 24, 32, 48, 64, 96, 128)  # trial numbers; each costs two fits


@dataclass(frozen=True)
class Auto(Strategy):
    """Bayesian optimisation over the whole space, in turn with fit-based sampling around the best trial.

    Nothing after the design depends on the budget, so stopping early or going on costs nothing.
    """

    surrogate = _GLOBAL.surrogate

    def design_size(self, space: Space, budget: int | None) -> int:
        """In many dimensions the model's picks are better than more of a design."""
        return min(super().design_size(space, budget), 30)

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        if _noise_is_in_doubt(history):
            return Proposal(history.x[[np.nanargmin(history.y)]], "noise check", memory)
        if _local_turn(history):
            screen = Screen(history, memory)
            if proposal := local_step(history, screen, memory.get(LOCAL, {}), rng):
                return replace(proposal, memory=memory | screen.memory | {LOCAL: proposal.memory})
        proposal = _GLOBAL.propose(history, count, memory, rng)
        origin = "global" if proposal.origin == "gp" else proposal.origin
        return replace(proposal, origin=origin, memory=memory | proposal.memory)


def _local_turn(history: History) -> bool:
    """Local steps start once the global model has had its say, and take a growing share.

    Under noise there are none: a neighbourhood has too few values to average it out.
    """
    space = history.space
    if history.noisy or space.fixed or not history.informative or not plain_axes(space).any():
        return False
    finished = np.flatnonzero(history.done)
    if history.origins[-1] == LOCAL and finished[history.y[finished].argmin()] == len(history) - 1:
        return True  # a success earns another
    # In many dimensions no budget allows a global search, so the wait stops growing.
    maturity = len(finished) / min(int(space.movable.sum()), 10)
    return maturity >= 6 and len(history) * _GOLDEN % 1 < min(0.2 + 0.07 * (maturity - 6), 0.85)


def _noise_is_in_doubt(history: History) -> bool:
    """Whether to repeat the best trial: a rugged function looks noisy, and one repeat tells them apart."""
    space = history.space
    due = history.noisy is None and len(history) in _NOISE_CHECKS and history.informative
    if not due or space.finite or space.fixed or "noise check" in history.origins[-32:]:
        return False
    return contains(space, history.x[[np.nanargmin(history.y)]]) and looks_noisy(history.data())
