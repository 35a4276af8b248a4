"""Record what a pool brings back: a result, the end of a run of steps, or a failure, each with its cost."""

from __future__ import annotations

from dataclasses import replace

from fbmco.errors import BrokenObjective
from fbmco.evaluation import Evaluation
from fbmco.loop import intermediate_values
from fbmco.problem import SECONDS
from fbmco.state.outcome import Outcome
from fbmco.state.recording import tell
from fbmco.state.study import Study
from fbmco.trial import Trial


def record_evaluation(study: Study, number: int, evaluation: Evaluation) -> Trial:
    trial = study.trials[number]
    seconds = seconds_so_far(study, trial, evaluation.seconds or 0.0)
    outcome = replace(evaluation.outcome, metrics=without_bad_cost(study, evaluation.outcome.metrics) | seconds)
    cost, returned = study.problem.cost, evaluation.returned or frozenset()
    if cost and cost.name in returned and returned.isdisjoint(study.goals):  # the reports have the result
        outcome = replace(outcome, state="done") if trial._curve else outcome
    if trial.state == "stopped" and outcome.state == "failed" and evaluation.returned is None:
        study.update(lambda new: new.put(replace(trial, _fault="error after pruning")))
        return trial
    if not trial._curve or outcome.state == "failed":
        is_late = study.problem.steps and outcome.state == "done"  # its first step has already failed
        return trial if is_late else tell(study, number, outcome, from_worker=True)
    if evaluation.returned is not None and trial.state == "pending":
        if outcome.state == "done":  # like a report, it need not repeat what has not changed
            outcome = Outcome.of(
                trial._curve.beside(evaluation.returned) | outcome.metrics, outcome.stderrs, study.goals
            )
        return tell(study, number, outcome, from_worker=True)
    intermediate_values.end(study, number, None, seconds)
    return trial


def seconds_so_far(study: Study, trial: Trial, more: float) -> dict[str, float]:
    """Return the metric for a trial's measured cost after `more` seconds, if the study's cost is measured."""
    cost = study.problem.cost
    return {SECONDS: (trial.cost or 0.0) + more} if cost and cost.metric is None else {}


def without_bad_cost(study: Study, metrics: dict[str, float]) -> dict[str, float]:
    """Drop a cost that is not valid, so that the result is on record before `check_cost` ends the run."""
    cost = study.problem.cost
    return {
        name: value for name, value in metrics.items() if not (cost and name == cost.name and cost.of(metrics) is None)
    }


def check_cost(study: Study, trial: Trial, evaluation: Evaluation) -> None:
    """End a run whose objective gives results without their cost, as nothing else would."""
    cost = study.problem.cost
    if cost and trial.state in ("done", "stopped") and trial.cost is None:
        fault = cost.describe_fault(trial.metrics | evaluation.outcome.metrics)
        if trial.state == "stopped" and cost.of(evaluation.outcome.metrics) is not None:
            fault = f'A run that is stopped keeps only its reports. Put "{cost.unit}", the total so far, in each.'
        raise BrokenObjective(f"Trial {trial.number} is on record, but without a cost. {fault}", tuple(study.trials))
