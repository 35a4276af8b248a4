"""Gradient ascent of a score along the real axes, within the constraints.

Gradients are finite differences, all taken in one batch, so any score will do and none needs a derivative.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from fbmco._utils.minimizers import lbfgsb, slsqp
from fbmco._utils.types import Array, Mask
from fbmco.space import Space
from fbmco.surrogates.base import Score

_STEP = 1e-6
_ITERATIONS = 12
_MAX_CELLS = 250_000  # in one call of the score, whose memory is many times that of its points


def ascend(score: Score, space: Space, starts: Array) -> Array:
    """Return a feasible point uphill of each feasible start."""
    free = space.active(starts) & space.continuous & space.movable
    if not free.any():
        return starts
    if np.any(free & space.linear.involved):
        ends = np.array([_within_linear(score, space, *row) for row in zip(starts, free, strict=True)])
    else:
        ends = _within_box(score, starts, free)
    # Back off along the way where a predicate, or the solver's tolerance, leaves the end infeasible.
    found = starts.copy()
    open_rows = np.ones(len(starts), dtype=bool)
    for share in (1.0, 1 - 1e-6, 0.99, 0.9, 0.7, 0.4, 0.1):
        x = space.snap(starts + share * (ends - starts))
        arrived = open_rows & space.feasible(x)
        found[arrived] = x[arrived]
        open_rows = open_rows & ~arrived
        if not open_rows.any():
            break
    return found


def _loss(score: Score, x: Array, free: Mask, values: Array) -> tuple[float, Array]:
    """Return minus the total score of `x` with `values` in its free places, and the gradient in those."""
    x = x.copy()
    (rows, columns) = np.nonzero(free)
    x[free] = values
    steps = np.where(values > 0.5, -_STEP, _STEP)
    perturbed = x[rows]
    perturbed[np.arange(len(rows)), columns] += steps
    batch = np.concatenate([x, perturbed])
    scores = np.concatenate(list(map(score, np.array_split(batch, 1 + batch.size // _MAX_CELLS))))
    return float(-scores[: len(x)].sum()), (scores[rows] - scores[len(x) :]) / steps


def _within_box(score: Score, starts: Array, free: Mask) -> Array:
    """Optimise all starts as one problem, which shares the overhead of each call."""
    ends = starts.copy()
    _, ends[free] = lbfgsb(
        lambda values: _loss(score, starts, free, values),
        starts[free],
        np.tile([0.0, 1.0], (free.sum(), 1)),
        first_step=0.02,
        tolerance=1e-3,
        iterations=_ITERATIONS,
    )
    return ends


def _within_linear(score: Score, space: Space, start: Array, free: Mask) -> Array:
    system = space.linear
    end = start.copy()
    matrix = system.matrix[:, free]
    numbers = space.numbers(start[None])[0]
    moving = np.any(matrix != 0, axis=1)
    if not free.any():
        return end
    low, high = np.array([space.scales[column].edges for column in np.flatnonzero(free)]).T
    log = np.array([space.scales[column].log for column in np.flatnonzero(free)])

    def natural(values: Array) -> Array:
        stretched = low + values * (high - low)
        return np.exp(stretched, out=stretched, where=log)

    def constraint(rows: Mask) -> optimize.NonlinearConstraint:
        rest = system.matrix[rows][:, ~free] @ numbers[~free]
        return optimize.NonlinearConstraint(
            lambda values: matrix[rows] @ natural(values) + rest,
            system.lower[rows],
            system.upper[rows],
            jac=lambda values: matrix[rows] * (high - low) * np.where(log, natural(values), 1.0),
        )

    end[free] = slsqp(
        lambda values: _loss(score, start[None], free[None], values),
        start[free],
        2 * _ITERATIONS,
        jac=True,
        bounds=optimize.Bounds(np.zeros(len(low)), 1.0),
        constraints=[constraint(r) for r in (moving & system.equalities, moving & ~system.equalities) if r.any()],
    )
    return end if np.isfinite(end).all() else start
