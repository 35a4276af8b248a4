"""The optimisation problem, and the checks that its parts are compatible."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fbmco._utils.checks import check_count
from fbmco._utils.messages import by_interface
from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.problem.goals import Goals, PlainValue
from fbmco.space import Space

_MAX_STEPS = 1_000_000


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
    steps: int | None = None  # of a whole training run, if trials report a learning curve
    guesses: Sequence[Params] = ()
    sources: Sequence[Source] = ()

    def __post_init__(self) -> None:
        if self.steps is None:
            return
        check_count("steps", self.steps)
        object.__setattr__(self, "steps", int(self.steps))
        if self.steps > _MAX_STEPS:
            given = f"{by_interface('steps=', '--steps ')}{self.steps:,}"
            raise InvalidValue(f"{given} is past the limit of {_MAX_STEPS:,}. Report less often.")
        if not isinstance(self.goals, PlainValue):
            advice = by_interface(
                "Drop steps=, or yield one number, with NaN", "Go without --steps, or print one number, with nan"
            )
            raise InvalidValue(f"A study with steps has one value and no goals. {advice} where a limit is broken.")

    def check_search(self, check_goals: Callable[[Goals], None], replicates: bool) -> None:
        """Refuse a search that cannot solve this problem. `check_goals` is the strategy's."""
        if not self.goals.is_one_value:
            check_goals(self.goals)
        if self.steps and replicates:
            advice = by_interface("Drop steps= or replicate=", "Go without --steps or --replicate")
            raise InvalidValue(f"Replicates that stop at different steps could not be averaged. {advice}.")

    def check_keeps_curves(self, new: Problem) -> None:
        """Refuse a new problem under which the learning curves on record would lose their meaning."""
        if new.steps != self.steps:
            own = by_interface(f"steps={self.steps}, not {new.steps}", f"curves of --steps {self.steps}")
            raise InvalidValue(f"The study has {own}. Use that, or another file.")
        if new.goals.direction != self.goals.direction:
            raise InvalidValue(f"Its trials were stopped early so as to {self.goals.direction}. Start a new study.")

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
