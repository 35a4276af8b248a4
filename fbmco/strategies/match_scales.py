"""Weigh matches that have no scale by their own scatter, so that a fit does not depend on any metric's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fbmco.problem import Goals
from fbmco.strategies.history import History

_FIRST_RESULTS = 10  # whose spread measures a match's units
_MIN_FREEDOM = 3  # of a match that shows its own scale; one with less could be fitted exactly
_FLOOR = 1e-24  # of a variance, relative to the spread's square


def with_estimated_scales(history: History, goals: Goals) -> History:
    """Divide each match's residuals by their estimated scale at the likeliest trial, as in reweighted least squares."""
    matches, rows = list(goals.matches.values()), np.flatnonzero(history.done)
    is_unscaled = np.array([not match.has_scale for match in matches])
    if len(matches) < 2 or not is_unscaled.any() or history.residuals is None:
        return history
    rows = rows[~np.isnan(history.residuals[rows]).any(axis=1)]
    if len(rows) < 2:
        return history
    counts = np.array([match.measured.sum() for match in matches])
    starts = np.cumsum(counts) - counts
    squares = np.add.reduceat(history.residuals[rows] ** 2, starts, axis=1)
    first = history.residuals[rows[:_FIRST_RESULTS]]
    spreads = np.median(np.add.reduceat((first - np.median(first, axis=0)) ** 2, starts, axis=1), axis=0) / counts
    spreads = np.where(spreads > 0, spreads, squares.max(axis=0) / counts + 1e-300)
    # A short match is taken to be as precise, for its spread, as all those without a scale are together.
    pooled = (squares / spreads)[:, is_unscaled].sum(axis=1, keepdims=True) / counts[is_unscaled].sum()
    variances = np.where(counts >= len(history.space) + _MIN_FREEDOM, squares / counts, pooled * spreads)
    variances = np.where(is_unscaled, np.maximum(variances, _FLOOR * spreads + 1e-300), 1.0)
    likeliest = np.argmin(np.log(variances) @ counts + np.sum(squares / variances, axis=1))
    residuals = history.residuals / np.repeat(np.sqrt(variances[likeliest]), counts)
    y = np.where(np.isnan(history.table.values[:, 0]), np.nan, np.sum(residuals**2, axis=1))
    if history.metrics is None:
        return replace(history, y=y, residuals=residuals)
    table = replace(history.metrics, values=np.column_stack([y, history.metrics.values[:, 1:]]))
    return replace(history, y=np.where(history.done, table.merit, np.nan), metrics=table, residuals=residuals)
