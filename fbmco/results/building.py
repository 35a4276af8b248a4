"""Build a study's `Result` and its predictions."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fbmco._utils.checks import check_option
from fbmco._utils.types import Array
from fbmco.errors import NoResult
from fbmco.results.answer import AnswerRule, best_of, choose_answer, predict
from fbmco.results.calibration_posterior import CalibrationPosterior
from fbmco.results.equalities import meeting_equalities
from fbmco.results.parameter_posterior import BoltzmannDistribution, predict_arrays
from fbmco.results.result import Result
from fbmco.results.search_distribution import SearchDistribution, final_agents
from fbmco.results.step_remarks import remarks_on_nan
from fbmco.space.sampling import keys
from fbmco.state.study import Study
from fbmco.strategies import Strategy
from fbmco.strategies.history import History, allowing_only_answers, at_target_fidelity, build_history, observed_history
from fbmco.surrogates.noise import looks_noisy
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
    _check_for_results(study)
    history = observed = observed_history(study, noisy)
    if study.problem.steps:  # an observed answer must not rest on a forecast
        is_modelled = rule == "predicted" or (rule == "auto" and noisy)
        history = build_history(study, noisy) if is_modelled else replace(history, noisy=False)
    if study.space.target_fidelity and history.noisy is None:  # differences between levels would pass for noise
        own = at_target_fidelity(history)
        history = replace(history, noisy=own.informative and looks_noisy(own.data()))
    history, observed = allowing_only_answers(history, study), allowing_only_answers(observed, study)
    answer = choose_answer(history, strategy, study.memory, rule, study.goals_since)
    answer = meeting_equalities(answer, study.goals, study.space)
    best_observed = meeting_equalities(best_of(observed.table, observed.best), study.goals, study.space)
    trial = study.trials[answer.row]
    metrics, stderrs = answer.named(trial, study.goals)
    value, stderr = study.goals.first(metrics), study.goals.first(stderrs)
    recent = study.trials[study.space_since :]
    calibrated = CalibrationPosterior.of(at_target_fidelity(history), answer.row, study.goals.matches)
    q = calibrated or BoltzmannDistribution.after_local_steps(history, recent)
    estimated_rows = answer.front if answer.estimated else []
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
        replicates=[row for row in observed.seen[keys(observed.x[[answer.row]])[0]] if observed.done[row]],
        trust=warm_start.trust(history),
        label=study.label,
        steps=study.problem.steps,
        budget=study.problem.cost,
        cost=study.cost if study.problem.cost else None,
        front_estimates={row: answer.at(row).named(study.trials[row], study.goals) for row in estimated_rows},
    )


def prediction_of(
    study: Study, strategy: Strategy, noisy: bool | None, metric: str | None, x: Array
) -> tuple[Array, Array]:
    """Predict a metric's centre and spread in the user's units, by default for the first objective."""
    _check_for_results(study)
    told = [trial.metrics.get(metric or "") for trial in study.trials]
    if any(isinstance(each, np.ndarray) for each in told):
        return predict_arrays(observed_history(study, noisy), told, x)
    history, sign = metric_history(study, metric, noisy)
    centre, spread = predict(history, strategy, study.memory, x)
    return sign * centre, spread


def metric_history(study: Study, metric: str | None, noisy: bool | None = None) -> tuple[History, float]:
    """Return the history as if one metric were the only one, and the sign that gives it back its own direction."""
    history, goals = build_history(study, noisy), study.goals
    metric = goals.columns[0] if metric is None else metric
    check_option("metric", metric, {**study.recorded, **goals, **goals.by_column})
    if metric in goals.columns:
        own, sign = history.each_metric()[goals.columns.index(metric)], goals.by_column[metric].sign
    else:
        numbers = [n if isinstance(n := trial.metrics.get(metric), float) else math.nan for trial in study.trials]
        stderr = np.array([trial.stderrs.get(metric, math.nan) for trial in study.trials])
        own, sign = history.of_one_metric(np.where(history.done, numbers, np.nan), stderr), 1.0
    if not own.done.any():
        raise NoResult(f'No trial has a number for "{metric}". Tell one first, or name another metric.')
    return own, sign


def _check_for_results(study: Study) -> None:
    if study.best is None:
        failed = [trial for trial in study.trials if trial.state == "failed"]
        cause = "none has finished with a value in this space"
        if study.pending and not study.finished:
            cause = f"none has finished yet, with {len(study.pending)} pending"
        if failed:
            cause = f"{len(failed)} failed, the last because {failed[-1].reason}"
        if any(trial.state == "done" and not trial._at_target_fidelity for trial in study.trials):
            cause = f"none has a value at the target fidelity, {in_words(study.space.target_fidelity)}"
        elif not all(trial._is_checked for trial in study.trials):
            cause = (
                "which trials are feasible depends on Python code that the study's file cannot hold. Run the script "
                "that made the study once more"
            )
        elif study.stopped:
            cause = "none has taken all its steps, and only such a run counts when the last step is kept"
        advice = "".join(f" {each}" for each in remarks_on_nan(study.problem.steps, study.trials))
        raise NoResult(f"No trial has succeeded: {cause}.{advice}", tuple(study.trials))
