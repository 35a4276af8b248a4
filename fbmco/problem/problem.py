"""The optimisation problem, and the checks that its parts are compatible."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fbmco._utils.checks import is_number
from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.problem.cost import Cost
from fbmco.problem.goals import Goals, PlainValue
from fbmco.problem.steps import Steps
from fbmco.space import Space, Uncertain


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
        if self.space.is_uncertain:
            self._check_suits_uncertainty()
        elif names := [name for name, goal in self.goals.items() if goal.is_of_uncertainty]:
            advice = "Add an Uncertain input or a scatter, or drop its quantile, worst or probability."
            raise InvalidValue(f'The goal for "{names[0]}" is a statistic, but nothing is uncertain. {advice}')

    def _check_suits_uncertainty(self) -> None:
        others = {"Steps": self.steps, "A Match": self.goals.matches, "A fidelity": self.space.target_fidelity}
        for name in (name for name, is_used in others.items() if is_used):
            raise InvalidValue(f"{name} cannot go with an Uncertain input or a scatter. Drop one or the other.")
        random = self.space.uncertain | {
            name: Uncertain(each.scatter) for name, each in self.space.scattered.items() if not is_number(each.scatter)
        }
        means = [name for name in self.goals.objectives if not self.goals[name].quantile]
        for name in (name for name, each in random.items() if means and not each.has_mean):
            raise InvalidValue(
                f'The distribution of "{name}" has no mean, so "{means[0]}" may have none. Truncate it, or give the '
                "goal a quantile, such as quantile=0.5."
            )

    @property
    def least_trials(self) -> int:
        """The fewest trials that can vouch for the rarest outcome that the goals ask about: 10 for one in 100."""
        goals = self.goals.values() if self.space.is_uncertain else ()
        tails = (min(1 - (g.probability or 0), g.worst or 1, g.quantile or 1, 1 - (g.quantile or 0)) for g in goals)
        return math.ceil(min(tails, default=1) ** -0.5 - 1e-6)

    def check_budget(self, trials: int | None) -> None:
        if trials is not None and trials < self.least_trials:
            raise InvalidValue(
                f"{trials} trials cannot vouch for so rare an outcome as the goals ask about. That takes "
                f"`budget={self.least_trials}` at least. Raise it, or ask for a less extreme probability."
            )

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
