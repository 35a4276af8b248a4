"""Build a study's `Result` and its predictions."""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Array
from fbmco.errors import NoResult
from fbmco.results.answer import AnswerRule, answer_of, best_of
from fbmco.results.bounds import remarks_on_bounds
from fbmco.results.calibration_posterior import CalibrationPosterior
from fbmco.results.equalities import meeting_equalities
from fbmco.results.noise_remarks import describe_change, describe_suspects
from fbmco.results.parameter_posterior import BoltzmannDistribution, predict_arrays
from fbmco.results.predictions import believed_history, metric_history, predict
from fbmco.results.result import Result
from fbmco.results.search_distribution import SearchDistribution, final_agents
from fbmco.space.sampling import keys
from fbmco.state.study import Study
from fbmco.strategies import Strategy
from fbmco.strategies.history import allowing_only, at_target_fidelity, observed_history
from fbmco.trial import in_words
from fbmco.warm_start.warm_start import WarmStart


def result_of(
    study: Study,
    strategy: Strategy,
    noisy: bool | None,
    rule: AnswerRule,
    warm_start: WarmStart,
    stop_reason: str | None,
) -> Result:
    check_for_results(study)
    answer, history, screening = answer_of(study, strategy, noisy, rule)
    observed = allowing_only(observed_history(study, noisy), np.array(list(map(study.has_final_result, study.trials))))
    answer = meeting_equalities(answer, study.goals, study.space)
    best_observed = meeting_equalities(best_of(observed.table, observed.best), study.goals, study.space)
    trial = study.trials[answer.row]
    if study.goals.matches and answer.table and trial.value:  # the matches may have been weighed, but a value is not
        ratio = np.r_[trial.value / (history.table.values[answer.row, 0] or math.inf), np.ones(len(answer.values) - 1)]
        answer = answer._replace(values=ratio * answer.values, stderr=ratio * answer.stderr)
    metrics, stderrs = answer.named(trial, study.goals)
    value, stderr = study.goals.first(metrics), study.goals.first(stderrs)
    recent = study.trials[study.space_since :]
    calibrated = CalibrationPosterior.of(at_target_fidelity(history), answer.row, study.goals.matches)
    q = calibrated or BoltzmannDistribution.after_local_steps(history, recent)
    estimated_rows = answer.front if answer.estimated else []
    findings = [describe_change(screening.change, study.trials)] if screening.change else []
    findings += [describe_suspects([study.trials[row] for row in screening.suspects])] if screening.suspects else []
    findings += [] if calibrated else remarks_on_bounds(at_target_fidelity(history), answer.row)
    if stop_reason == "budget" and (queued := sum(each._is_queued for each in study.pending.values())):
        findings.append(f"The budget is spent, with {queued} left in the queue. Raise it to have them evaluated.")
    return Result(
        params=trial.params,
        value=math.nan if value is None else value,
        stderr=stderr,
        stop_reason=stop_reason,
        number=answer.row,
        best_observed=study.trials[best_observed.row],
        trials=list(study.trials),
        space=study.space,
        direction=study.goals.direction,
        q=q or SearchDistribution.final(study.space, recent, answer.row),
        agents=final_agents(strategy, study.space, study.memory),
        goals=study.goals.as_argument(),
        metrics=metrics,
        stderrs=stderrs,
        feasible=answer.feasible,
        front=[study.trials[row] for row in answer.front],
        estimated=answer.estimated,
        replicates=[row for row in observed.seen[keys(observed.x[[answer.row]])[0]] if history.done[row]],
        trust=warm_start.trust(history),
        label=study.label,
        steps=study.problem.steps,
        budget=study.problem.cost,
        cost=study.cost if study.problem.cost else None,
        front_estimates={row: answer.at(row).named(study.trials[row], study.goals) for row in estimated_rows},
        suspects=screening.suspects,
        _discounted=frozenset(np.flatnonzero(history.ignored & observed.done).tolist()),
        _findings=findings,
    )


def prediction_of(
    study: Study, strategy: Strategy, noisy: bool | None, metric: str | None, x: Array
) -> tuple[Array, Array]:
    """Predict a metric's centre and spread in the user's units, by default for the first objective."""
    if not study.recorded:
        check_for_results(study)
    told = [trial.metrics.get(metric or "") for trial in study.trials]
    if any(isinstance(each, np.ndarray) for each in told):
        return predict_arrays(observed_history(study, noisy), told, x)
    history, sign = metric_history(study, believed_history(study, noisy)[0], metric)
    centre, spread = predict(history, strategy, study.memory, x)
    return sign * centre, spread


def check_for_results(study: Study) -> None:
    if study.best is None:
        failed = [trial for trial in study.trials if trial.state == "failed"]
        cause = "none has finished with a value in this space"
        if study.pending and not study.finished:
            cause = f"none has finished yet, with {len(study.pending)} pending"
        if failed:
            cause = f"{len(failed)} failed, the last because {failed[-1].reason}"
        final = list(filter(study.has_final_result, (t for t in study.trials if not study.arrays["ignored"][t.number])))
        if any(not trial._is_checked for trial in final):
            raise NoResult(
                "No trial can be the answer yet: which trials are feasible depends on Python code that the study's "
                "file cannot hold. Run the script that made the study once more.",
                tuple(study.trials),
            )
        if final:
            raise NoResult(
                "No trial can be the answer: each lies outside the present space, or had a parameter that it lacks. "
                "They still guide the search, so run more trials, or widen the space with `update_space`.",
                tuple(study.trials),
            )
        if any(trial.state == "done" and not trial._at_target_fidelity for trial in study.trials):
            cause = f"none has a value at the target fidelity, {in_words(study.space.target_fidelity)}"
        elif study.stopped:
            cause = "none has taken all its steps, and only such a run counts, unless its best step is kept"
        raise NoResult(f"No trial has succeeded: {cause}.", tuple(study.trials))
