"""Choose the trial to recommend, and estimate its value."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._utils.types import Array, Memory
from fbmco.errors import FbmcoError
from fbmco.problem import Goals, MetricTable
from fbmco.strategies import History, Strategy
from fbmco.strategies.failure_model import nearest_distances
from fbmco.surrogates import features
from fbmco.surrogates.fitting import with_fallback
from fbmco.surrogates.noise import looks_noisy
from fbmco.trial import Trial

AnswerRule = Literal["auto", "observed", "predicted"]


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


def choose_answer(history: History, strategy: Strategy, memory: Memory, rule: AnswerRule, since: int) -> Answer:
    """Choose the answer. Final replicates count from the row `since`, the first under the present goals."""
    table = history.table
    final = _final_rows(history, since)
    is_replicated = len(final) > 1 and not np.isnan(table.values[final]).any()
    replicated = _of_replicates(table, final) if is_replicated else None
    # Replicates settle the value of the answer, unless they show that it is infeasible.
    if replicated and replicated.feasible and table.objectives < 2:
        return replicated
    answer = None
    if history.informative and (rule == "predicted" or (rule == "auto" and _is_noisy(history))):
        with contextlib.suppress(NoModel):
            answer = _predicted(history, table, strategy, memory)
    return answer or best_of(table, history.best)


def best_of(table: MetricTable, row: int) -> Answer:
    feasible = bool(table.allowed[row] and np.all(table.excess(table.values[row])[table.limited] == 0))
    front = table.front[np.argsort(table.values[table.front, 0], kind="stable")] if table.objectives else table.front
    return Answer(row, table.values[row], table.stderr[row], feasible, front.tolist(), table=table)


def _of_replicates(table: MetricTable, rows: list[int]) -> Answer:
    values = table.values[rows]
    mean = values.mean(axis=0)
    stderr = values.std(axis=0, ddof=1) / math.sqrt(len(rows))
    return Answer(rows[0], mean, stderr, not table.excess(mean).any(), rows[:1])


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


class NoModel(FbmcoError):
    """Neither the strategy's surrogate nor the forest could predict."""


def predict(history: History, strategy: Strategy, memory: Memory, x: Array) -> tuple[Array, Array]:
    surrogate = strategy.surrogate and strategy.surrogate.for_prediction()
    data = history.data(memory.get("model"))
    values, _, trouble = with_fallback(surrogate, data, lambda p: p.predict_values(x))
    if values is None:
        raise NoModel(f"No model could predict: {trouble}.")
    centre, spread = values
    if (penalised := history.done & ~history.usable).any():
        # The model has not seen the penalties, so the points nearest to one get that penalty.
        distances = cdist(features(history.space, x), features(history.space, history.x[penalised]))
        beyond = distances.min(axis=1) < nearest_distances(history, x, history.x[history.usable])
        penalty = history.y[penalised][distances.argmin(axis=1)]
        spread = np.where(beyond, np.abs(penalty - centre) / 2, spread)
        centre = np.where(beyond, penalty, centre)
    return centre, spread


def _is_noisy(history: History) -> bool:
    return looks_noisy(history.data()) if history.noisy is None else history.noisy


def _final_rows(history: History, since: int) -> list[int]:
    start = len(history)
    while start > since and history.roles[start - 1] == "final replicate":
        start -= 1
    return [row for row in range(start, len(history)) if history.done[row] and history.allowed[row]]
