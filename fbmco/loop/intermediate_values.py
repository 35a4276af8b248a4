"""Record the steps of a training run, and prune it if it is unlikely to end best."""

from __future__ import annotations

import math
from typing import Any

from fbmco._utils.checks import as_value
from fbmco._utils.global_state import isolated_numerics
from fbmco.errors import InvalidValue
from fbmco.problem import VALUE
from fbmco.storage import Transaction
from fbmco.strategies.history import forecast_curves, observed_history
from fbmco.study.outcome import Outcome
from fbmco.study.recording import find, record, warning_if_constant
from fbmco.study.study import Study
from fbmco.trial import Trial

_PRUNED = "it was unlikely to end best"


class AlreadyEnded(InvalidValue):
    """A step came for a trial that is no longer pending."""


def report(study: Study, which: Trial | int, value: Any) -> bool:
    """Record the next step, and return whether the trial goes on. If not, it has been ended."""
    number = as_value(value)

    def add_step(transaction: Transaction) -> Trial:
        if study.curves is None:
            raise InvalidValue("This study has no steps to report. Make it with steps=, the length of a whole run.")
        trial = find(study, which)
        if trial.state != "pending":
            raise AlreadyEnded(f"{trial} has ended, and takes no more steps. Stop once report returns False.")
        step = len(trial._curve) + 1
        if math.isfinite(number):
            return record(study, transaction, trial, Outcome("done", {VALUE: number}), step=step)
        reason = f"the value at step {step} is {None if value is None else number}"
        return record(study, transaction, trial, Outcome("failed", reason=reason))

    trial = study.update(add_step)
    if trial.state == "pending" and len(trial._curve) != study.problem.steps and not _should_prune(study, trial):
        return True
    end(study, trial.number, _PRUNED)
    return False


def end(study: Study, number: int, stopped_because: str | None) -> None:
    """End a trial with the best of its steps, unless it has ended meanwhile."""

    def edit(transaction: Transaction) -> None:
        if (trial := study.trials[number]).state == "pending":
            record(study, transaction, trial, outcome_of_curve(study, trial, stopped_because))

    with warning_if_constant(study):
        study.update(edit)


def _should_prune(study: Study, trial: Trial) -> bool:
    if not (study.curves and study.curves.is_due(trial.number)):
        return False
    with study.lock, isolated_numerics():
        return forecast_curves(study, observed_history(study)).should_prune(trial.number)


def outcome_of_curve(study: Study, trial: Trial, stopped_because: str | None) -> Outcome:
    """Make the outcome of a trial that ends now. One that has taken all its steps is done, whatever ends it."""
    assert study.curves is not None
    metrics = {VALUE: study.curves.best(trial.number)}
    if stopped_because is None or len(trial._curve) == study.curves.steps:
        return Outcome("done", metrics)
    return Outcome("stopped", metrics, reason=stopped_because)
