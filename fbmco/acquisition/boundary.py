"""Following the models' limits to the best point on them.

Where the models are sure, improvement is confined to a thin ridge along a boundary, on which a plain climb stalls.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import optimize

from fbmco._types import Array
from fbmco.surrogates import Posterior
from fbmco.surrogates.goals import GoalPosterior

_MARGINS = (2.0, 0.5)  # in standard deviations; the acquisition picks among the points between the two
_STEP = 1e-5
_ITERATIONS = 15

Terms = Callable[[Array], Array]


def boundary_points(posterior: Posterior, start: Array, scale: float = 1.0, room: Terms | None = None) -> Array:
    """Candidates (k, d), which may break the space's constraints. There are none without one objective and a limit.

    Each has the least predicted value that keeps a margin from every limit, and a `room` of at least 0.
    Only real axes move from `start`, by lengths of the order of `scale`.
    """
    space = posterior.data.space
    if not (isinstance(posterior, GoalPosterior) and posterior.table.objectives == 1):
        return np.empty((0, len(space)))
    free = space.active(start[None])[0] & space.continuous & space.movable
    if not (free.any() and posterior.table.limited.any()):
        return np.empty((0, len(space)))
    lower, upper = posterior.bounds
    is_bound = np.isfinite(np.r_[upper, lower])

    def points(offsets: Array) -> Array:
        x = np.tile(start, (len(offsets), 1))
        x[:, free] += scale * offsets
        return x

    def value_and_slacks(margin: float, offsets: Array) -> Array:
        x = points(offsets)
        mean, std = posterior.moments(x)
        slacks = np.hstack([upper - mean - margin * std, mean - margin * std - lower])[:, is_bound]
        return np.column_stack([mean[:, 0], slacks, *([room(x)] if room else [])])

    box = optimize.Bounds(-start[free] / scale, (1 - start[free]) / scale)
    cautious = _solve(functools.partial(value_and_slacks, _MARGINS[0]), np.zeros(free.sum()), box)
    daring = _solve(functools.partial(value_and_slacks, _MARGINS[1]), cautious, box)
    return space.snap(points(np.linspace(cautious, daring, 4)))


def _solve(terms: Terms, start: Array, box: optimize.Bounds) -> Array:
    """SLSQP: the least first term for which the others are at least 0. Gradients are differences, in one batch."""
    nudges = _STEP * np.eye(len(start) + 1, len(start), -1)

    @functools.lru_cache(1)
    def at(*point: float) -> tuple[Array, Array]:
        values = terms(np.array(point) + nudges)
        return values[0], np.ascontiguousarray((values[1:] - values[0]).T) / _STEP

    end = optimize.minimize(
        lambda point: at(*point)[0][0],
        np.clip(start, box.lb, box.ub),
        jac=lambda point: at(*point)[1][0],
        method="SLSQP",
        bounds=box,
        constraints={"type": "ineq", "fun": lambda point: at(*point)[0][1:], "jac": lambda point: at(*point)[1][1:]},
        options={"maxiter": _ITERATIONS},
    ).x
    return end if np.isfinite(end).all() else start
