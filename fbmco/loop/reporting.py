"""Taking in the steps of a trial, and ending it."""

from __future__ import annotations

import math
from typing import Any

from fbmco._utils.checks import as_value
from fbmco.errors import InvalidValue
from fbmco.study.edits import find
from fbmco.study.outcome import VALUE, Outcome
from fbmco.study.study import Study
from fbmco.trial import Trial, ended

_HOPELESS = "it was unlikely to end best"


class AlreadyEnded(InvalidValue):
    """A step came for a trial that is no longer pending."""


def report(study: Study, which: Trial | int, value: Any) -> bool:
    """Record the next step, and return whether the trial goes on. If not, it has been ended."""
    number = as_value(value)
    with study.locked():
        curves = study.curves
        if curves is None:
            raise InvalidValue("This study has no steps to report. Make it with steps=, the length of a whole run.")
        trial = find(study, which)
        if trial.state != "pending":
            raise AlreadyEnded(f"{trial} has ended, and takes no more steps. Stop once report returns False.")
        step = len(trial._curve) + 1
        if not math.isfinite(number):
            reason = f"the value at step {step} is {None if value is None else number}"
            study.commit([ended(trial, Outcome("failed", reason=reason))])
            return False
        study.add_step(trial.number, number)
    if step < curves.steps and not (curves.is_due(trial.number) and study.is_hopeless(trial.number)):
        return True
    end(study, trial.number, _HOPELESS)
    return False


def end(study: Study, number: int, stopped_because: str | None) -> None:
    """End a trial with the best of its steps, unless it has ended meanwhile."""
    with study.watching_for_no_effect(), study.locked():
        if (trial := study.trials[number]).state == "pending":
            study.commit([ended(trial, outcome_of_curve(study, trial, stopped_because))])


def outcome_of_curve(study: Study, trial: Trial, stopped_because: str | None) -> Outcome:
    """One that has taken all its steps is done, whatever ends it."""
    assert study.curves is not None
    metrics = {VALUE: study.curves.best(trial.number)}
    if stopped_because is None or len(trial._curve) == study.curves.steps:
        return Outcome("done", metrics)
    return Outcome("stopped", metrics, reason=stopped_because)
