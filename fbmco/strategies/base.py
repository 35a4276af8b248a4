"""The strategy interface: history in, points out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from fbmco._utils.types import Array, Memory, Params, Rng
from fbmco.errors import InvalidValue
from fbmco.problem import Goals
from fbmco.provenance import GenerationRecord, Role
from fbmco.space import Space
from fbmco.strategies.history import History
from fbmco.surrogates import Surrogate


@dataclass(frozen=True)
class Proposal:
    """The points that a strategy wants evaluated, and what it notes about them.

    Attributes:
        points: Feasible points in the unit cube, shape (k, d).
        origin: A label for what chose them, which becomes each trial's `origin`. It has no effect on the search.
        memory: The strategy's state, as JSON data, which the next `propose` gets.
        log_density: The log density of each point, shape (k,), if drawn at random; 0 is uniform on the feasible set.
        expected_gain: The expected improvement, in the objective's units, for `AcquisitionBelow`.
        trouble: Why a fallback was needed, if one was. The loop warns of it once.
        diagnostics: JSON data to keep for good, with the first point's trial.
        role: What the built-in strategies and the loop take these points for. Leave it out in a strategy of your own.
        generation: Likewise, the search distribution of a new generation.
        abandons: Likewise, for a restart, the row of the best trial of the search that it ends.
        exact: Values that every trial gets as they are, such as a guess's, which coordinates would round.
    """

    points: Array
    origin: str
    memory: Memory = field(default_factory=dict)
    log_density: Array | None = None
    expected_gain: float | None = None
    trouble: str = ""
    diagnostics: Memory = field(default_factory=dict)
    role: Role | None = None
    generation: GenerationRecord | None = None
    abandons: int | None = None
    exact: Params = field(default_factory=dict)


class Strategy(ABC):
    """The base of strategies, which choose the points to evaluate. Implement `propose`.

    The object holds settings only, and can serve many studies.

    Attributes:
        surrogate: The strategy's model, if it names one, which is also behind the study's predictions.

    Examples:
        >>> import fbmco as fb
        >>> from fbmco.strategies import Proposal, Strategy
        >>> class Uniform(Strategy):
        ...     def propose(self, history, count, memory, rng):
        ...         return Proposal(history.random_points(count, rng), origin="uniform")
        >>> fb.minimize(lambda x: x.sum(), [(0, 1)] * 2, budget=6, strategy=Uniform()).trials[-1].origin
        'uniform'
    """

    surrogate: Surrogate | None = None

    def design_size(self, space: Space, budget: int | None) -> int:
        """Choose the size of the initial design, unless the user has.

        Args:
            space: The search space.
            budget: The planned number of trials, if it is known.

        Returns:
            The number of points, by default 2d + 1 and at least 5, but no more than half of a budget of 4 or more.
        """
        wanted = max(2 * int(space.movable.sum()) + 1, 5)
        return wanted if budget is None else min(wanted, max(budget // 2, 2))

    def violation(self, space: Space, x: Array) -> Array:
        """Measure how far points violate constraints that only the strategy has. Such a trial is not feasible.

        Args:
            space: The search space.
            x: Points in the unit cube, shape (n, d).

        Returns:
            The violations, shape (n,), which are 0 by default.
        """
        return np.zeros(len(x))

    @property
    def _has_constraints(self) -> bool:
        return type(self).violation is not Strategy.violation

    def check_goals(self, goals: Goals) -> None:
        """Refuse unsupported goals. Outcome constraints always work, as `history.y` ranks by feasibility first.

        Args:
            goals: The study's goals.

        Raises:
            InvalidValue: If the strategy cannot take them; by default, if there are several objectives.
        """
        if len(goals.objectives) > 1:
            raise InvalidValue(
                f"{type(self).__name__} takes one objective, but the goals have {len(goals.objectives)}. Use the "
                'strategy "auto", "gp" or "fit-based", or make the other objectives limits.'
            )

    @abstractmethod
    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        """Choose the next points to evaluate.

        Args:
            history: The trials so far, pending ones included.
            count: The most points to propose. Given fewer, the loop asks again.
            memory: That of the last proposal. It may be empty, or come from another strategy or space, and the strategy
                must then rebuild what it needs from the history.
            rng: A random generator, derived from the study's seed and the trial's number.

        Returns:
            A proposal of 1 to `count` feasible points, rounded by `Space.snap`.
        """
