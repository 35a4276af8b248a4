"""Random search, as a baseline."""

from __future__ import annotations

from dataclasses import dataclass

from fbmco._utils.types import Memory, Rng
from fbmco.problem import Goals
from fbmco.space import Space
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.history import History


@dataclass(frozen=True)
class RandomSearch(Strategy):
    """The strategy "random": points drawn uniformly from the feasible space."""

    def design_size(self, space: Space, budget: int | None) -> int:
        return 0

    def check_goals(self, goals: Goals) -> None:
        """Accept any goals."""

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        return Proposal(history.random_points(1, rng), "random")
