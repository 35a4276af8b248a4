"""Stopping rules, which end a run before its budget."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fbmco._utils.checks import check_count, check_number
from fbmco.errors import InvalidValue
from fbmco.state.study import Study
from fbmco.strategies.history import allowing_only_answers, observed_history
from fbmco.strategies.screening import Screening

SettledValue = Callable[[], float | None]


class StopRule(ABC):
    """A rule that is checked before each evaluation. `reason` becomes the result's `stop_reason`."""

    reason: ClassVar[str]

    def check(self, study: Study) -> None:  # noqa: B027
        """Refuse, before the run, a study for which the rule has no meaning.

        Args:
            study: The study that is about to run.

        Raises:
            InvalidValue: If the rule does not suit the study's goals.
        """

    @abstractmethod
    def reached(self, study: Study, seconds: float, settled_value: SettledValue) -> bool:
        """Decide whether to stop.

        Args:
            study: The study as it now stands.
            seconds: The time since the run began.
            settled_value: A function that gives a value that the best point can be trusted to have, if there is one.

        Returns:
            True if no more evaluations are to start.
        """


@dataclass(frozen=True)
class WallTime(StopRule):
    """A stopping rule on elapsed time, for `stop=`. Evaluations that are under way still finish.

    Args:
        seconds: The time from the start of the run after which no evaluation starts.

    Raises:
        InvalidValue: If `seconds` is negative or not finite.
    """

    seconds: float
    reason = "time"

    def __post_init__(self) -> None:
        check_number("seconds", self.seconds, low=0)

    def reached(self, study: Study, seconds: float, settled_value: SettledValue) -> bool:
        return seconds >= self.seconds


@dataclass(frozen=True)
class Target(StopRule):
    """A stopping rule for `stop=`: stop once a feasible trial is good enough.

    Unless `noisy=False`, a lucky reading does not count. The first to meet the target is repeated and, if there is
    noise, the answer's estimate must meet it with two standard errors to spare.

    Args:
        value: The value to reach or beat, in the units and the direction of the first objective.

    Raises:
        InvalidValue: If `value` is not a finite number.

    Examples:
        >>> import fbmco as fb
        >>> fb.minimize(lambda x: x[0], [(0, 1)], budget=50, stop=fb.Target(0.5), seed=0).stop_reason
        'target'
    """

    value: float
    reason = "target"

    def __post_init__(self) -> None:
        check_number("value", self.value)

    def check(self, study: Study) -> None:
        if not study.goals.objectives:
            raise InvalidValue(
                "Target needs an objective. To stop when the limits hold, use callback=lambda t: t.feasible."
            )

    def reached(self, study: Study, seconds: float, settled_value: SettledValue) -> bool:
        def meets_it(value: float | None) -> bool:
            return value is not None and study.goals.sign * value <= study.goals.sign * self.value

        is_in_reach = study.best and (study.space.is_uncertain or (study.best.feasible and meets_it(study.best.value)))
        return bool(is_in_reach and meets_it(settled_value()))


@dataclass(frozen=True)
class Stagnation(StopRule):
    """A stopping rule for `stop=`: stop once the best value no longer improves.

    With several objectives, a trial improves if it beats each earlier one by more than `tolerance` in some objective.

    Args:
        trials: The patience: how many finished trials in a row must fail to improve. Those of the initial design, and
            results that were never asked for, do not count.
        tolerance: The largest gain that is no improvement, in the objective's units.

    Raises:
        InvalidValue: If `trials` is below 1, or `tolerance` is negative.
    """

    trials: int
    tolerance: float = 0.0
    reason = "stagnation"

    def __post_init__(self) -> None:
        check_count("trials", self.trials, most=math.inf)
        check_number("tolerance", self.tolerance, low=0)

    def check(self, study: Study) -> None:
        if study.space.is_uncertain:
            raise InvalidValue(
                "Under uncertainty the best trial is only a lucky one. Use AcquisitionBelow, or a budget."
            )

    def reached(self, study: Study, seconds: float, settled_value: SettledValue) -> bool:
        history = Screening.stored_in(study).trusted(allowing_only_answers(observed_history(study), study))
        finished = np.flatnonzero(history.allowed & ~(history.pending | history.ignored))
        earlier = finished[: -self.trials]
        recent = finished[-self.trials :]
        counts = history.table.eligible
        if not counts[earlier].any() or any(history.roles[row] in ("design", "told") for row in recent):
            return False
        losses = history.table.values[:, : history.objectives]
        old, new = (losses[rows[counts[rows]]] for rows in (earlier, recent))
        return not any(np.all(np.any(point < old - self.tolerance, axis=1)) for point in new)


@dataclass(frozen=True)
class AcquisitionBelow(StopRule):
    """A stopping rule for `stop=`: stop once the expected improvement stays small.

    It needs exactly one objective, and is met only under a strategy that records its trials' `expected_gain`, such as
    "auto", "gp" and "forest".

    Args:
        threshold: The expected improvement, in the objective's units, whichever acquisition function chose the points.
        trials: How many trials in a row must fall below it.

    Raises:
        InvalidValue: If `threshold` is negative, or `trials` is below 1.
    """

    threshold: float
    trials: int = 3
    reason = "acquisition"

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, low=0)
        check_count("trials", self.trials, most=math.inf)

    def check(self, study: Study) -> None:
        if len(study.goals.objectives) != 1:
            raise InvalidValue("AcquisitionBelow needs exactly one objective. Use Stagnation, or a budget.")

    def reached(self, study: Study, seconds: float, settled_value: SettledValue) -> bool:
        gains = [trial.expected_gain for trial in study.trials[-self.trials :]]
        return len(gains) == self.trials and all(g is not None and g < self.threshold for g in gains)
