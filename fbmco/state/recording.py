"""Record a measurement. `tell`, `report`, workers, tables and Optuna all come through `record`."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._utils.checks import check_number, closest_name
from fbmco._utils.global_state import warn_at_caller
from fbmco._utils.types import Params
from fbmco.errors import InvalidValue, NoEffectWarning
from fbmco.problem import SECONDS, VALUE
from fbmco.state.attempts import with_late_result
from fbmco.state.outcome import Outcome, read_attrs, with_details, with_outcome
from fbmco.state.study import Study
from fbmco.storage import Step, Transaction
from fbmco.trial import Trial, brief, told_trial

ParamsLike = Mapping[str, Any] | Sequence[Any]
_EQUAL_RESULTS = 25  # fewer are common on a plateau, such as a classifier's at chance


def record(
    study: Study,
    transaction: Transaction,
    trial: Trial,
    outcome: Outcome,
    params: Params | None = None,
    note: str | None = None,
    step: int | None = None,
) -> Trial:
    """Add a measurement to a transaction: one `step` of a trial, or its result, beside any metrics that it has."""
    cost = study.problem.cost
    if cost and cost.name in outcome.metrics and cost.of(outcome.metrics) is None:
        raise InvalidValue(cost.describe_fault(outcome.metrics))
    if step is not None:
        transaction.steps.append(Step(trial.number, step, outcome.metrics))
        return trial
    if trial.metrics:
        trial = with_details(trial, outcome)
        outcome = Outcome.of(trial.metrics | outcome.metrics, trial.stderrs | outcome.stderrs, study.goals)
    return transaction.put(with_outcome(trial, outcome, params, note))


def tell(
    study: Study,
    which: Trial | int | ParamsLike,
    result: Any,
    stderr: Any = None,
    params: ParamsLike | None = None,
    note: str | None = None,
    *,
    cost: float | None = None,
    attrs: Any = None,
    from_worker: bool = False,
) -> Trial:
    """Record a trial's result, which is an `Outcome` or whatever the user gave.

    A second result for a trial is a user's mistake. From a worker it is a real evaluation, and is kept.
    """

    def edit(transaction: Transaction) -> Trial:
        outcome = read_outcome(study, result, stderr)  # here, where the goals are up to date
        used = None if params is None else study.space.clean(params)
        trial = find(study, which) if isinstance(which, Trial | numbers.Integral) else _trial_at(study, which, outcome)
        if attrs is not None:
            outcome = replace(outcome, attrs=read_attrs(attrs, trial._attrs))
        if not from_worker:
            outcome = with_cost(study, outcome, cost)
            _check_has_cost(study, trial, outcome)
        if not accepts(trial, outcome):
            if from_worker and (outcome.state == "failed" or _repeats(trial, outcome.metrics)):
                return trial
            if from_worker and trial.state == "excluded":  # it stays so, with the result among its corrections
                excluded = Outcome("excluded", reason=trial.reason, fault=trial._fault)
                return transaction.put(with_outcome(with_outcome(trial, outcome), excluded))
            if late := with_late_result(trial):
                transaction.put(late)
            elif not from_worker:
                raise InvalidValue(
                    f"Trial {trial.number} was already told. To change its value, use `correct`. A replicate is a new "
                    "trial: in Python, tell its params."
                )
            trial = told_trial(len(study.trials), trial._params)  # a replicate
        return record(study, transaction, trial, outcome, used, note)

    with warning_if_constant(study):
        return study.trials[study.update(edit).number]


def read_outcome(study: Study, result: Any, stderr: Any) -> Outcome:
    """Read what a user tells, and refuse a result in which a goal's name looks misspelt."""
    if isinstance(result, Outcome):
        return result
    goals = study.goals
    given = goals.metrics_in(result)
    unknown = [name for name in given if name not in goals and name not in study.recorded]
    for name in (name for name in goals if name not in given):
        meant = name not in study.recorded and closest_name(name, unknown)
        if meant or len(unknown) == len(given):
            advice = f'Is "{meant}" meant for it?' if meant else f"It has {list(given)}."
            raise InvalidValue(f'The result lacks "{name}". {advice} If it was not measured, give it as `None`.')
    return Outcome.of(given, stderr, goals)


def with_cost(study: Study, outcome: Outcome, cost: float | None) -> Outcome:
    """Add the `cost` that a user tells to an outcome's metrics."""
    if cost is None:
        return outcome
    if study.problem.cost is None:
        how = "`budget=fbmco.Cost(...)`"
        raise InvalidValue(f"This study does not count costs. Give it an allowance with {how}, or leave the cost out.")
    check_number("cost", cost, low=0)
    return replace(outcome, metrics=outcome.metrics | {study.problem.cost.name: float(cost)})


def _check_has_cost(study: Study, trial: Trial, outcome: Outcome) -> None:
    """Refuse a result without a cost, for a trial that this study proposed."""
    cost = study.problem.cost
    is_due = trial.state == "pending" and trial._role != "told" and outcome.state == "done" and trial.cost is None
    if cost and is_due and cost.of(outcome.metrics) is None:
        raise InvalidValue(cost.describe_fault(outcome.metrics))


def find(study: Study, which: Any) -> Trial:
    """Return the study's own trial for a trial or a number."""
    number = which.number if isinstance(which, Trial) else which
    if not (isinstance(number, numbers.Integral) and 0 <= int(number) < len(study.trials)):
        raise InvalidValue(f"There is no trial {number!r}: this study has {len(study.trials)}, numbered from 0.")
    trial = study.trials[int(number)]
    if isinstance(which, Trial) and which.created_at != trial.created_at and which._params != trial._params:
        raise InvalidValue(f"{which} belongs to another study. Tell its params instead.")
    return trial


def accepts(trial: Trial, outcome: Outcome) -> bool:
    """Return whether an outcome is the trial's first, follows a failure, or adds metrics that were measured later."""
    if trial.state != "done":
        return trial.state == "pending" or (trial.state, outcome.state) == ("failed", "done")
    shared = {name: value for name, value in outcome.metrics.items() if name in trial.metrics}
    return len(shared) < len(outcome.metrics) and _repeats(trial, shared)


@contextmanager
def warning_if_constant(study: Study) -> Iterator[None]:
    """Warn, once the block's results are safe, if they make it likely that the objective is constant."""
    before = study.arrays.equal_results
    yield
    if study.best and before < _EQUAL_RESULTS <= (count := study.arrays.equal_results):
        result = study.best.value if study.best.metrics.keys() <= {VALUE, SECONDS} else brief(study.best.metrics)
        advice = "Check that the objective uses its params, or widen their ranges."
        warn_at_caller(f"No parameter has had an effect: all {count} results are {result}. {advice}", NoEffectWarning)


def _trial_at(study: Study, params: Any, outcome: Outcome) -> Trial:
    """Return the trial at these params that waits for this outcome, or else a new one."""
    params = study.space.clean(params)
    for trial in study.trials_at(params):
        has_other_metrics = outcome.metrics and outcome.metrics.keys().isdisjoint(trial.metrics)
        if trial.state == "pending" or (trial.state == "done" and has_other_metrics):
            return trial
    return told_trial(len(study.trials), params)


def _repeats(trial: Trial, metrics: Mapping[str, Any]) -> bool:
    return all(n in trial.metrics and np.array_equal(v, trial.metrics[n], equal_nan=True) for n, v in metrics.items())
