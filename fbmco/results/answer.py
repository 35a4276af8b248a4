"""Choose the trial to recommend, and estimate its value."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from fbmco._utils.types import Array, Memory
from fbmco.noise.estimates import student_factor
from fbmco.problem import Goals, MetricTable
from fbmco.results.predictions import NoModel, believed_history, predict
from fbmco.state.study import Study
from fbmco.strategies import History, Strategy
from fbmco.strategies.history import allowing_only_answers, observed_history, without
from fbmco.strategies.screening import Screening, is_noise_negligible, replicate_std
from fbmco.trial import Trial

AnswerRule = Literal["auto", "observed", "predicted"]
_NEGLIGIBLE = 0.01  # of the typical height: noise that needs no model


class Answer(NamedTuple):
    """The recommended trial. `values` and `stderr` have an entry for each column of the metrics, or one for `y`."""

    row: int
    values: Array
    stderr: Array
    feasible: bool
    front: list[int]
    estimated: bool = False  # by a model
    table: MetricTable | None = None  # from which it was chosen

    def at(self, row: int) -> Answer:
        """Return the same answer with another row's values."""
        assert self.table is not None
        return self._replace(row=row, values=self.table.values[row], stderr=self.table.stderr[row])

    def named(self, trial: Trial, goals: Goals) -> tuple[dict[str, Any], dict[str, float]]:
        """Return the trial's metrics and standard errors by name, overridden by the answer's."""
        values, errors = (
            {name: entry for name, entry in zip(goals.columns, entries.tolist(), strict=True) if not math.isnan(entry)}
            for entries in (goals.signs * self.values, self.stderr)
        )
        return trial.metrics | values, trial.stderrs | errors


def answer_of(
    study: Study, strategy: Strategy, noisy: bool | None, rule: AnswerRule, with_finals: bool = True
) -> tuple[Answer, History, Screening]:
    """Choose the answer. Also return the history that it rests on, and what was screened out of that."""
    history, screening = believed_history(study, noisy, is_screened=rule != "observed")
    is_estimated = rule == "predicted" or (rule == "auto" and history.noisy)
    if study.problem.steps:  # an answer must not rest on a forecast, nor an estimate on a run that was cut short
        history = observed_history(study, bool(history.noisy and is_estimated))
        history = without(history, np.isin(np.arange(len(history)), study.stopped if is_estimated else []))
    can_answer = study.arrays["can_answer"]
    if not (history.done & can_answer).any():  # a doubtful answer is better than none
        history = observed_history(study, noisy)
    history = allowing_only_answers(history, study)
    if not (history.done & history.allowed).any():  # the one that falls least short must still lie in the space
        history = without(history, ~can_answer)
    table = history.table
    final = _final_rows(history, study.goals_since) if with_finals else []
    is_replicated = len(final) > 1 and not np.isnan(table.values[final]).any()
    replicated = _of_replicates(table, final) if is_replicated else None
    # Replicates settle the value of the answer, unless they show that it is infeasible.
    if replicated and replicated.feasible and table.objectives < 2:
        return replicated, history, screening
    answer = None
    if rule == "auto" and noisy is None and history.noisy and is_noise_negligible(history, _NEGLIGIBLE):
        answer = _with_replicates_error(history)
    elif is_estimated and history.informative:
        with contextlib.suppress(NoModel):
            answer = _predicted(history, table, strategy, study.memory)
    return answer or best_of(table, history.best), history, screening


def best_of(table: MetricTable, row: int) -> Answer:
    feasible = bool(table.allowed[row] and np.all(table.excess(table.values[row])[table.limited] == 0))
    front = table.front[np.argsort(table.values[table.front, 0], kind="stable")] if table.objectives else table.front
    return Answer(row, table.values[row], table.stderr[row], feasible, front.tolist(), table=table)


def _of_replicates(table: MetricTable, rows: list[int]) -> Answer:
    values = table.values[rows]
    mean = values.mean(axis=0)
    stderr = values.std(axis=0, ddof=1) / math.sqrt(len(rows))
    return Answer(rows[0], mean, stderr, not table.excess(mean).any(), rows[:1])


def _with_replicates_error(history: History) -> Answer:
    """Take the best mean of replicates, with the error that they show."""
    pooled = [replicate_std(own) for own in history.each_metric()]
    values = history.table.values.copy()
    stderr = np.tile([std * student_factor(dof) or np.nan for std, dof in pooled], (len(history), 1))
    for group in (group for group in history.seen.values() if len(group) > 1):
        if rows := [row for row in group if not np.isnan(values[row]).any()]:
            values[rows], stderr[rows] = values[rows].mean(axis=0), stderr[rows] / math.sqrt(len(rows))
    table = replace(history.table, values=values, stderr=stderr)
    return best_of(table, int(np.where(history.contenders, table.merit, np.inf).argmin()))


def _predicted(history: History, table: MetricTable, strategy: Strategy, memory: Memory) -> Answer | None:
    """Choose by the model's predictions at the trials, counting each distinct point once."""
    rows = np.flatnonzero(history.usable & history.contenders)
    if not len(rows):
        return None
    values = np.full(table.values.shape, np.nan)
    spread = values.copy()
    for column, own in enumerate(history.each_metric()):
        if own.informative and not (table.limited[column] and _is_exact(own)):
            values[rows, column], spread[rows, column] = predict(own, strategy, memory, history.x[rows])
        else:
            values[rows, column] = own.y[rows]
    values[np.isnan(table.values)] = np.nan
    for replicates in history.seen.values():
        whole = [row for row in replicates if not np.isnan(values[row]).any()]
        values[whole[1:]] = np.nan
    predicted = replace(table.with_continuity_correction(), values=values, stderr=spread)
    # On an active constraint, the best mean would be infeasible half the time, so keep one standard deviation clear.
    margin = np.nan_to_num(spread)
    is_sure = ~np.any(predicted.excess(values + margin) + predicted.excess(values - margin) > 0, axis=1)
    ranked = replace(predicted, allowed=predicted.allowed & is_sure)
    ranked = ranked if ranked.eligible.any() else predicted
    return best_of(ranked, int(rows[ranked.merit[rows].argmin()]))._replace(estimated=True)


def _is_exact(history: History) -> bool:
    """Detect a noise-free constraint metric in a noisy study, such as a binary one or a size.

    Its errors were told as 0; or its values recur, which those with noise do not, and replicates agree.
    """
    y = history.y[history.done]
    if np.all(history.stderr[history.done] == 0):
        return True
    at_points = (history.y[list(rows)] for rows in history.seen.values())
    agree = all(len(np.unique(each[~np.isnan(each)])) < 2 for each in at_points)
    return agree and len(np.unique(y)) < 0.8 * len(y) and not np.any(history.stderr > 0)


def _final_rows(history: History, since: int) -> list[int]:
    start = len(history)
    while start > since and history.roles[start - 1] == "final replicate":
        start -= 1
    return [row for row in range(start, len(history)) if history.done[row] and history.allowed[row]]
