"""The optimisation problem, and the checks that its parts are compatible."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.problem.cost import Cost
from fbmco.problem.goals import Goals, PlainValue
from fbmco.problem.steps import Steps
from fbmco.space import Space


@dataclass(frozen=True)
class Source:
    """An earlier study for transfer learning: its trials' params, best first, and the normal scores of their ranks.

    Ranks do not depend on units, nor on any other monotonic change of the values.
    """

    name: str
    params: Sequence[Params]
    scores: Sequence[float]


@dataclass(frozen=True, eq=False)
class Problem:
    """A search space, goals and a warm start, checked for consistency."""

    space: Space
    goals: Goals
    steps: Steps | None = None  # if trials report a learning curve
    guesses: Sequence[Params] = ()
    sources: Sequence[Source] = ()
    cost: Cost | None = None  # if the budget is one

    def __post_init__(self) -> None:
        if self.steps and self.goals.matches:
            raise InvalidValue(
                "A Match cannot go with steps, as its residuals cannot be forecast. Drop `steps=`, or report the "
                "misfit as a metric "
                "to minimise."
            )
        if self.steps and self.space.target_fidelity:
            raise InvalidValue("Steps cannot go with a fidelity, as pruning is already multi-fidelity. Drop either.")
        if self.cost and self.cost.metric and isinstance(self.goals, PlainValue) and self.cost.metric not in self.goals:
            how = '`fbmco.optimize(objective, space, {"loss": fbmco.Minimize()}, budget)`'
            raise InvalidValue(f'To give "{self.cost.metric}" beside the value, results need names. Use {how}.')

    def check_has_cost(self) -> None:
        """Refuse to search a space with a fidelity, unless there is a cost to weigh its levels by."""
        if self.space.target_fidelity and self.cost is None:
            raise InvalidValue(
                "A fidelity needs a budget that counts what trials cost. For an hour, use `budget=fbmco.Cost(3600)`."
            )

    @property
    def whole_run(self) -> int:
        """The cost of a trial that is not pruned, in steps."""
        return self.steps.count if self.steps else 1

    def check_search(self, check_goals: Callable[[Goals], None]) -> None:
        """Refuse a search that cannot solve this problem. `check_goals` is the strategy's."""
        if not self.goals.is_one_value:
            check_goals(self.goals)

    def check_keeps_curves(self, new: Problem) -> None:
        """Refuse a new problem under which the learning curves on record would lose their meaning."""
        assert self.steps is not None
        if new.steps is None or new.whole_run < self.whole_run:
            given = new.steps and new.whole_run
            raise InvalidValue(
                f"The study has `steps={self.whole_run}`, not {given}. Use that or more, or another file."
            )
        if new.steps.keep != self.steps.keep:
            raise InvalidValue(f"Its trials have kept their {self.steps.keep} step. To change that, start a new study.")
        if (new.goals.objectives[:1], new.goals.direction) != (self.goals.objectives[:1], self.goals.direction):
            aim = "".join(f' "{name}"' for name in self.goals.objectives[:1] if self.goals.as_argument())
            raise InvalidValue(f"The study's trials were pruned to {self.goals.direction}{aim}. Start a new study.")

    def check_same_goals(self, given: Goals, where: str) -> None:
        """Refuse to resume the study that is stored at `where` with goals other than its own."""
        own = self.goals
        if (type(given), given, given.objectives) == (type(own), own, own.objectives):
            return
        stored = f"is a study to {own.direction}" if isinstance(own, PlainValue) else f"has the goals {own}"
        if not isinstance(given, PlainValue):
            how = "BOLoop.open(path).update_goals(goals)"
            fault = f", and you gave {given}. To change the study's goals and keep its trials, use {how}"
        elif isinstance(own, PlainValue):
            fault = f", not to {given.direction}. Use another file"
        else:
            fault = ". Resume it with fbmco.optimize or BOLoop.open, or use another file"
        raise InvalidValue(f"{where} {stored}{fault}.")
