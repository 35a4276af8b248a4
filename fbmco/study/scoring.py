"""What a trial's record means in the study as it is now: its point, its value, and whether it is feasible."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.problem import Goals
from fbmco.space import Space
from fbmco.storage.serialization import Unavailable
from fbmco.study.outcome import VALUE, WITH_RESULT
from fbmco.trial import Trial

Violation = Callable[[Space, Array], Array]


@dataclass(frozen=True)
class Judge:
    """A file holds no code. So where a predicate or the strategy's `violation` is lacking, earlier verdicts stand."""

    space: Space
    goals: Goals | None = None
    violation: Violation | None = None

    def locate(self, trials: Sequence[Trial]) -> list[Array | None]:
        """Set each trial's `value`, `stderr` and `feasible`, and return its point.

        A trial that the search must ignore has none: it is excluded, has a choice that the space has lost, or has
        only metrics that have lost their goals.
        """
        points = self._judge_params(trials)
        goals = self.goals
        for row, trial in enumerate(trials):
            counts = trial.state in WITH_RESULT
            trial.value, trial.stderr = (
                None if not counts else goals.first(entries) if goals else entries.get(VALUE)
                for entries in (goals.with_squares(trial.metrics) if goals else trial.metrics, trial.stderrs)
            )
            holds = goals is None or trial.state == "pending" or goals.hold(trial.metrics)
            trial.feasible = trial._allowed and not trial._violation and holds
            if trial.state == "excluded" or (
                counts and goals and np.isnan(goals.row(goals.with_squares(trial.metrics))).all()
            ):
                points[row] = None
        return points

    def _judge_params(self, trials: Sequence[Trial]) -> list[Array | None]:
        if not trials:
            return []
        space = self.space
        params = [{name: v for name, v in trial._params.items() if name in space.dimensions} for trial in trials]
        try:
            points = space.encode(params)
        except InvalidValue:
            return [None] if len(trials) == 1 else [self._judge_params([trial])[0] for trial in trials]
        if any(isinstance(predicate, Unavailable) for predicate in space.predicates):
            allowed = space.allows(params, predicates=False) & [trial._allowed for trial in trials]
        else:
            allowed = space.allows(params)
        violations = self.violation(space, points) if self.violation else [trial._violation for trial in trials]
        for trial, is_allowed, violation in zip(trials, allowed.tolist(), violations, strict=True):
            trial._allowed = is_allowed
            trial._violation = float(violation)
        return list(points)
