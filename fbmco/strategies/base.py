"""The strategy interface: history in, points out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from fbmco._utils.types import Array, Memory, Rng
from fbmco.errors import InvalidValue
from fbmco.problem import Goals
from fbmco.space import Space
from fbmco.strategies.history import History
from fbmco.surrogates import Surrogate


@dataclass(frozen=True)
class Proposal:
    """Points to evaluate, (k, d), a label for what chose them, and the strategy's new memory."""

    points: Array
    origin: str
    memory: Memory = field(default_factory=dict)
    log_density: Array | None = None  # of each point, if drawn at random; 0 is uniform on the feasible set
    expected_gain: float | None = None  # the expected improvement, in the objective's units
    trouble: str = ""  # why a fallback was needed
    diagnostics: Memory = field(default_factory=dict)  # kept for good, with the first point's trial


class Strategy(ABC):
    """A way to choose points. The object holds settings only, and can serve many studies."""

    surrogate: Surrogate | None = None  # also the model behind a study's predictions

    def design_size(self, space: Space, budget: int | None) -> int:
        """Return the size of the initial design: 2d + 1 and at least 5, but never most of the budget."""
        wanted = max(2 * int(space.movable.sum()) + 1, 5)
        return wanted if budget is None else min(wanted, max(budget // 2, 2))

    def violation(self, space: Space, x: Array) -> Array:
        """Return how far points violate constraints that only the strategy has. Such a trial is not feasible."""
        return np.zeros(len(x))

    def check_goals(self, goals: Goals) -> None:
        """Refuse unsupported goals. Outcome constraints always work, as `history.y` ranks by feasibility first."""
        if len(goals.objectives) > 1:
            raise InvalidValue(
                f"{type(self).__name__} takes one objective, but the goals have {len(goals.objectives)}. Use the "
                'strategy "auto", "gp" or "fit-based", or make the other objectives limits.'
            )

    @abstractmethod
    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        """Propose from 1 to `count` feasible points, rounded by `Space.snap`. Given fewer, the loop asks again.

        `memory` is that of the last proposal. It may be empty, or come from another strategy or space,
        and the strategy must then rebuild what it needs from the history.
        """
