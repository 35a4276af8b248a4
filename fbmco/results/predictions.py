"""Predict a metric, from the readings that can be believed. The search may take shortcuts; this does not."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._utils.checks import check_option
from fbmco._utils.types import Array, Indices, Memory
from fbmco.errors import FbmcoError, NoResult
from fbmco.noise.estimates import Estimator, Predictor
from fbmco.state.study import Study
from fbmco.strategies import History, Strategy
from fbmco.strategies.failure_model import nearest_distances
from fbmco.strategies.history import at_target_fidelity, build_history
from fbmco.strategies.match_scales import with_estimated_scales
from fbmco.strategies.screening import (
    NOISE_GP,
    Screening,
    change_from,
    change_in_exact,
    screen,
    screen_best,
    with_pooled_errors,
)
from fbmco.surrogates import Data, Posterior, Surrogate, features
from fbmco.surrogates.fitting import with_fallback
from fbmco.surrogates.noise import looks_exact, looks_noisy

T = TypeVar("T")


class NoModel(FbmcoError):
    """Neither the strategy's surrogate nor the forest could predict."""


def believed_history(study: Study, noisy: bool | None, is_screened: bool = True) -> tuple[History, Screening]:
    """Return the history without what is suspect or stale, and with `noisy` decided."""
    history = with_estimated_scales(build_history(study, noisy), study.goals)
    if noisy is False or study.problem.steps:
        return history, Screening()
    if history.noisy is False:
        change = change_in_exact(history) if is_screened else None
        screening = Screening(change=change) if change or not is_screened else screen_best(history)
        screening = screening.doubting_last_batch(study.trials)
        return screening.trusted(history), screening
    screening = Screening()
    if is_screened:
        change = Screening.stored_in(study).change
        change = change_from(history, change.start) if change and change.is_ongoing else None
        screening = screen(history, Screening(change=change if change and change.is_confirmed else None))
        screening = screening.doubting_last_batch(study.trials)
    trusted = screening.trusted(history)
    own = at_target_fidelity(trusted)  # differences between levels would pass for noise
    if history.noisy or (own.informative and looks_noisy(own.data())):
        return replace(with_pooled_errors(trusted), noisy=True), screening
    # Nothing has shown noise, so a reading is doubted only if it would be the answer and the rest may have some.
    if not screening.change and (history.best not in screening.suspects or looks_exact(own.data())):
        return history, Screening()
    better = [row for row in screening.suspects if history.y[row] < history.y[trusted.best]]
    screening = replace(screening, suspects=better)
    return screening.trusted(history), screening


def metric_history(study: Study, history: History, metric: str | None) -> tuple[History, float]:
    """Return the history as if one metric were the only one, and the sign that gives it back its own direction."""
    goals = study.goals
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


def predict(history: History, strategy: Strategy, memory: Memory, x: Array) -> tuple[Array, Array]:
    """Predict one metric's centre and spread."""
    surrogate = strategy.surrogate.for_prediction() if strategy.surrogate else NOISE_GP if history.noisy else None
    is_at_target = history.space.is_at_target_fidelity(x).all()
    data = (levels_that_help(history) if is_at_target else history).data(memory.get("model"))
    centre, spread = with_model(surrogate, data, lambda _, predictor: predictor(x))
    if (penalised := history.done & ~history.usable).any():
        # The model has not seen the penalties, so the points nearest to one get that penalty.
        distances = cdist(features(history.space, x), features(history.space, history.x[penalised]))
        beyond = distances.min(axis=1) < nearest_distances(history, x, history.x[history.usable])
        penalty = history.y[penalised][distances.argmin(axis=1)]
        spread = np.where(beyond, np.abs(penalty - centre) / 2, spread)
        centre = np.where(beyond, penalty, centre)
    return centre, spread


def with_model(surrogate: Surrogate | None, data: Data, use: Callable[[Posterior, Predictor], T]) -> T:
    """Fit a surrogate or its fallback, and `use` it. Under noise the predictor takes in every reading."""
    estimator = None
    if data.noisy and data.residuals is None and data.informative:
        with suppress(Exception):  # the fallback, which needs no GP, must still get its turn
            estimator = Estimator(NOISE_GP, replace(data, warm_start={}))
    outcome, _, trouble = with_fallback(
        surrogate,
        estimator.training if estimator else data,
        lambda fitted: use(fitted, estimator.predictor(fitted) if estimator else fitted.predict_values),
    )
    if outcome is None:
        raise NoModel(f"No model could predict: {trouble}.")
    return outcome


def levels_that_help(history: History) -> History:
    """Hide the cheap levels of a fidelity, unless they improve predictions of held-out trials at the target.

    One model of all levels takes them to differ by a little, and is misled by one that is on another scale.
    """
    own = at_target_fidelity(history)
    rows = np.flatnonzero(own.usable)
    if len(rows) == history.usable.sum() or len(rows) < 3 or not own.informative:
        return history

    with_all = _held_out_error(history.data(), np.searchsorted(np.flatnonzero(history.usable), rows))
    return history if with_all < _held_out_error(own.data(), np.arange(len(rows))) else own


def _held_out_error(data: Data, rows: Indices) -> float:
    """Return the total absolute error at some rows, by five-fold cross-validation."""

    def total_error(fold: Indices) -> float:
        rest = data.take(~np.isin(np.arange(len(data)), fold))
        predicted, _, _ = with_fallback(NOISE_GP, rest, lambda fitted: fitted.predict_values(data.x[fold])[0])
        return math.inf if predicted is None else float(np.abs(predicted - data.y[fold]).sum())

    return sum(map(total_error, np.array_split(np.random.default_rng(0).permutation(rows), min(len(rows), 5))))
