"""Record the steps of a training run, and prune it if it is unlikely to end best."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from fbmco._utils.global_state import isolated_numerics
from fbmco.errors import InvalidValue
from fbmco.problem import VALUE, LearningCurve
from fbmco.pruning import has_diverged
from fbmco.runner import Runner
from fbmco.state.outcome import Outcome
from fbmco.state.recording import find, record, warning_if_constant
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.strategies.history import pruner_of
from fbmco.trial import Trial

_DIVERGED = "it diverged: its last steps had no value"


class AlreadyEnded(InvalidValue):
    """A step came for a trial that is no longer pending."""


def report(
    study: Study, which: Trial | int, metrics: dict[str, float], step: int | None = None, runner: Runner | None = None
) -> Trial:
    """Record a step, by default the next, and return the trial. It has ended if it has failed or was pruned.

    A `runner` must still hold the trial, or two runs would write one curve.
    """

    def add_step(transaction: Transaction) -> Trial:
        if (steps := study.problem.steps) is None:
            raise InvalidValue("This study has no steps to report. Make it with steps=, the length of a whole run.")
        trial = find(study, which)
        if trial.state != "pending" or runner not in (None, trial._runner):
            raise AlreadyEnded(f"{trial} has ended, and takes no more steps. Stop once report returns False.")
        if (number := step or len(trial._curve) + 1) > steps.count:  # it was resumed after its last step
            return trial
        cost = _cost_in(study, trial, metrics, number)
        for name in study.goals if steps.nan == "fail" else ():
            if math.isnan(metrics.get(name, 0.0)):
                label = "the value" if name == VALUE else f'"{name}"'
                reason = f"{label} at step {number} is not finite"
                record(study, transaction, trial, Outcome("failed", cost, reason=reason))
                return trial
        return record(study, transaction, trial, Outcome("done", metrics), step=number)

    trial = study.update(add_step)
    if trial.state == "pending" and (reason := _reason_to_prune(study, trial)):
        end(study, trial.number, reason)
    return trial


def end(study: Study, number: int, stopped_because: str | None, more: Mapping[str, float] | None = None) -> None:
    """End a trial with the step that it keeps and any `more` metrics, unless it has ended meanwhile."""

    def edit(transaction: Transaction) -> None:
        if (trial := study.trials[number]).state == "pending":
            outcome = outcome_of_curve(study, trial, stopped_because)
            record(study, transaction, trial, replace(outcome, metrics={**outcome.metrics, **(more or {})}))

    with warning_if_constant(study):
        study.update(edit)


def outcome_of_curve(study: Study, trial: Trial, stopped_because: str | None) -> Outcome:
    """Make the outcome of a trial that ends now. One that has taken all its steps is done, whatever ends it."""
    curve = trial._curve
    is_over = not stopped_because or curve.is_complete or _has_diverged(study, curve)
    if is_over and not curve.kept:
        return Outcome("failed", curve.latest, reason="no step had a value")
    # An earlier value says nothing of the model that such a run has ended with.
    has_lost_its_value = curve.gap and curve.gap > 2 * max(each.longest_gap for each in study.curves.values())
    if is_over and curve.steps.keep == "last" and curve.steps_with_values and has_lost_its_value:
        others = {name: value for name, value in curve.latest.items() if name not in study.goals}
        return Outcome("failed", others, reason=_DIVERGED)
    if stopped_because and not curve.is_complete:
        return Outcome("stopped", dict(curve.kept), reason=stopped_because)
    return Outcome.of(curve.kept, None, study.goals)


def _cost_in(study: Study, trial: Trial, metrics: dict[str, float], step: int) -> dict[str, float]:
    """Return a report's cost as a metric, if it has one. It is the run's total so far."""
    cost = study.problem.cost
    if cost is None or (total := cost.of(metrics)) is None:
        return {}
    if step > 1 and total < (trial.cost or 0.0):
        raise InvalidValue(f'The cost "{cost.unit}" fell from {trial.cost:g} to {total:g}. Report the total so far.')
    return {cost.name: total}


def _has_diverged(study: Study, curve: LearningCurve) -> bool:
    return has_diverged(curve, (trial._curve for trial in study.trials if trial.state == "done"))


def _reason_to_prune(study: Study, trial: Trial) -> str | None:
    if not trial._curve.is_complete and _has_diverged(study, trial._curve):
        return _DIVERGED
    if len(trial._curve) not in trial._curve.steps.rungs[1:-1] or trial._role in ("final replicate", "outage check"):
        return None
    with study.lock, isolated_numerics():
        return pruner_of(study).reason_to_prune(trial.number)
