"""Stopping rules, which end a run before its budget."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fbmco._utils.checks import check_count, check_number
from fbmco.errors import InvalidValue
from fbmco.strategies.history import among_answers, observed_history
from fbmco.strategies.initial_design import DESIGN
from fbmco.study.study import Study
from fbmco.trial import TOLD


class StopRule(ABC):
    """A rule that is checked before each evaluation. `reason` becomes the result's `stop_reason`."""

    reason: ClassVar[str]

    def check(self, study: Study) -> None:  # noqa: B027
        """Refuse, before the run, a study for which the rule has no meaning."""

    @abstractmethod
    def reached(self, study: Study, seconds: float) -> bool:
        """Return whether to stop, `seconds` into the run."""


@dataclass(frozen=True)
class WallTime(StopRule):
    """Start no evaluation after this many seconds of the run."""

    seconds: float
    reason = "time"

    def __post_init__(self) -> None:
        check_number("seconds", self.seconds, low=0)

    def reached(self, study: Study, seconds: float) -> bool:
        return seconds >= self.seconds


@dataclass(frozen=True)
class Target(StopRule):
    """Stop once a feasible trial is at least as good as `value`, in the first objective."""

    value: float
    reason = "target"

    def __post_init__(self) -> None:
        check_number("value", self.value)

    def check(self, study: Study) -> None:
        if not study.goals.objectives:
            raise InvalidValue(
                "Target needs an objective. To stop when the limits hold, use callback=lambda t: t.feasible."
            )

    def reached(self, study: Study, seconds: float) -> bool:
        best = study.best.value if study.best and study.best.feasible else None
        return best is not None and study.goals.sign * best <= study.goals.sign * self.value


@dataclass(frozen=True)
class Stagnation(StopRule):
    """Stop once so many `trials` after the design have improved the best by no more than `tolerance`.

    With several objectives, a result improves if each earlier one trails it by more than that in some objective.
    """

    trials: int
    tolerance: float = 0.0
    reason = "stagnation"

    def __post_init__(self) -> None:
        check_count("trials", self.trials)
        check_number("tolerance", self.tolerance, low=0)

    def reached(self, study: Study, seconds: float) -> bool:
        history = among_answers(observed_history(study), study)
        finished = np.flatnonzero((history.violation == 0) & ~(history.pending | history.ignored))
        earlier = finished[: -self.trials]
        recent = finished[-self.trials :]
        counts = history.table.eligible
        if not counts[earlier].any() or any(history.origins[row] in (DESIGN, TOLD) for row in recent):
            return False
        losses = history.table.values[:, : history.objectives]
        old, new = (losses[rows[counts[rows]]] for rows in (earlier, recent))
        return not any(np.all(np.any(point < old - self.tolerance, axis=1)) for point in new)


@dataclass(frozen=True)
class AcquisitionBelow(StopRule):
    """Stop once so many `trials` in a row had an expected improvement below `threshold`.

    The threshold is in the objective's units, whichever acquisition chose the points. It is never
    reached by a strategy that has no model.
    """

    threshold: float
    trials: int = 3
    reason = "acquisition"

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, low=0)
        check_count("trials", self.trials)

    def check(self, study: Study) -> None:
        if len(study.goals.objectives) != 1:
            raise InvalidValue("AcquisitionBelow needs exactly one objective. Use Stagnation, or a budget.")

    def reached(self, study: Study, seconds: float) -> bool:
        gains = [trial.expected_gain for trial in study.trials[-self.trials :]]
        return len(gains) == self.trials and all(g is not None and g < self.threshold for g in gains)
