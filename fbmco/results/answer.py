"""Which trial is the answer, and what its value is."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._types import Array, Memory
from fbmco.errors import FbmcoError
from fbmco.strategies import History, Strategy
from fbmco.strategies.core.screening import gaps
from fbmco.study.trial import FINAL
from fbmco.surrogates import features
from fbmco.surrogates.choice import with_fallback
from fbmco.surrogates.noise import looks_noisy

AnswerRule = Literal["auto", "observed", "predicted"]


class Answer(NamedTuple):
    row: int
    value: float  # to be minimised
    stderr: float | None


def choose_answer(history: History, strategy: Strategy, memory: Memory, rule: AnswerRule) -> Answer:
    if len(rows := _final_rows(history)) > 1 and history.feasible[rows[0]]:
        values = history.y[rows]
        return Answer(rows[0], float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(rows)))
    violation = np.full(len(history), np.inf)
    candidates = history.done & (history.feasible | ~history.feasible[history.best])
    violation[candidates] = strategy.violation(history.space, history.x[candidates])
    eligible = violation == violation.min()
    usable = np.flatnonzero(history.usable & candidates)
    if len(usable) and history.informative and (rule == "predicted" or (rule == "auto" and _is_noisy(history))):
        try:
            centre, spread = predict(history, strategy, memory, history.x[usable])
        except NoModel:
            pass
        else:
            best = int(np.lexsort((centre, violation[usable]))[0])
            return Answer(int(usable[best]), float(centre[best]), float(spread[best]))
    row = int(np.where(eligible, history.y, np.inf).argmin())
    return Answer(row, float(history.y[row]), None if np.isnan(history.stderr[row]) else float(history.stderr[row]))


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
        # The model has not seen the penalties, so it does not speak for the places nearest to one.
        distances = cdist(features(history.space, x), features(history.space, history.x[penalised]))
        beyond = distances.min(axis=1) < gaps(history, x, history.x[history.usable])
        penalty = history.y[penalised][distances.argmin(axis=1)]
        spread = np.where(beyond, np.abs(penalty - centre) / 2, spread)
        centre = np.where(beyond, penalty, centre)
    return centre, spread


def _is_noisy(history: History) -> bool:
    return looks_noisy(history.data()) if history.noisy is None else history.noisy


def _final_rows(history: History) -> list[int]:
    """The finished replicates of the answer with which the study ends."""
    start = len(history)
    while start and history.origins[start - 1] == FINAL:
        start -= 1
    return [row for row in range(start, len(history)) if history.done[row]]
