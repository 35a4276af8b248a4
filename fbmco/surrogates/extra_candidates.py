"""Solve a model's own least-squares or constrained problem, to get candidates for an acquisition function.

Where the posterior variance is small, improvement is confined to a thin ridge or a narrow valley, in which gradient
ascent on the acquisition function stalls.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import optimize

from fbmco._utils.minimizers import slsqp
from fbmco._utils.types import Array
from fbmco.space import Space

_MARGINS = (2.0, 0.5)  # in standard deviations; the acquisition picks among the points between the two
_STEP = 1e-5
_ITERATIONS = 15

Terms = Callable[[Array], Array]
"""A function from points (n, d) to terms (n, k)."""


def least_squares_minimum(residuals: Terms, space: Space, start: Array, scale: float) -> Array:
    """Return the point (1, d) with the least sum of squares, within `scale` of `start` on each real axis."""

    def solve(points: Terms, box: optimize.Bounds) -> Array:
        at = _with_gradients(lambda offsets: residuals(points(offsets)))
        return optimize.least_squares(
            lambda offset: at(*offset)[0],
            np.zeros(len(box.lb)),
            lambda offset: at(*offset)[1],
            bounds=(np.maximum(box.lb, -1), np.minimum(box.ub, 1)),
            method="dogbox",
            gtol=None,  # the residuals have no natural size
            max_nfev=_ITERATIONS,
        ).x[None]

    return _along_real_axes(solve, space, start, scale)


def constrained_minima(terms: Callable[[Array, float], Array], space: Space, start: Array, scale: float) -> Array:
    """Minimise the first of `terms(x, margin)` with the others at least 0. Return (k, d), for several margins."""

    def solve(points: Terms, box: optimize.Bounds) -> Array:
        wide = _constrained_minimum(lambda offsets: terms(points(offsets), _MARGINS[0]), np.zeros(len(box.lb)), box)
        narrow = _constrained_minimum(lambda offsets: terms(points(offsets), _MARGINS[1]), wide, box)
        return np.linspace(wide, narrow, 4)

    return _along_real_axes(solve, space, start, scale)


def constrained_minimum(terms: Terms, space: Space, start: Array, scale: float) -> Array:
    """Minimise the first of the terms with the others at least 0. Return (1, d), or nothing if no axis is real."""

    def solve(points: Terms, box: optimize.Bounds) -> Array:
        return _constrained_minimum(lambda offsets: terms(points(offsets)), np.zeros(len(box.lb)), box)[None]

    return _along_real_axes(solve, space, start, scale)


def _along_real_axes(
    solve: Callable[[Terms, optimize.Bounds], Array], space: Space, start: Array, scale: float
) -> Array:
    """Let `solve` find offsets from `start` on the real axes, in units of `scale`. Without such axes there are none."""
    start = np.clip(start, 0, 1)
    free = space.active(start[None])[0] & space.continuous & space.movable
    if not free.any():
        return np.empty((0, len(space)))

    def points(offsets: Array) -> Array:
        x = np.tile(start, (len(offsets), 1))
        x[:, free] += scale * offsets
        return x

    return space.snap(points(solve(points, optimize.Bounds(-start[free] / scale, (1 - start[free]) / scale))))


def _constrained_minimum(terms: Terms, start: Array, box: optimize.Bounds) -> Array:
    at = _with_gradients(terms)
    end = slsqp(
        lambda point: at(*point)[0][0],
        np.clip(start, box.lb, box.ub),
        _ITERATIONS,
        jac=lambda point: at(*point)[1][0],
        bounds=box,
        constraints={"type": "ineq", "fun": lambda point: at(*point)[0][1:], "jac": lambda point: at(*point)[1][1:]},
    )
    return end if np.isfinite(end).all() else start


def _with_gradients(terms: Terms) -> Callable[..., tuple[Array, Array]]:
    """Return the terms at a point's coordinates, and their gradients by differences, all from one batch."""

    @functools.lru_cache(1)
    def at(*point: float) -> tuple[Array, Array]:
        values = terms(np.array(point) + _STEP * np.eye(len(point) + 1, len(point), -1))
        return values[0], np.ascontiguousarray((values[1:] - values[0]).T) / _STEP

    return at
