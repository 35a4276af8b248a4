"""Candidates from solving the models' own problem: the best point on their limits, or their least squares.

Where the models are sure, improvement is confined to a thin ridge or a narrow valley, in which a plain climb stalls.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import optimize

from fbmco._utils.minimizers import slsqp
from fbmco._utils.types import Array
from fbmco.surrogates import Posterior
from fbmco.surrogates.gp.residuals import ResidualPosterior
from fbmco.surrogates.multi_output import MultiOutputPosterior

_MARGINS = (2.0, 0.5)  # in standard deviations; the acquisition picks among the points between the two
_STEP = 1e-5
_ITERATIONS = 15

Terms = Callable[[Array], Array]


def solved_points(posterior: Posterior, start: Array, scale: float = 1.0, room: Terms | None = None) -> Array:
    """Candidates (k, d), which may break the space's constraints. Most posteriors have no such problem, and give none.

    Only real axes move from `start`, by lengths of the order of `scale`. On limits, `room` stays at least 0 too.
    """
    space = posterior.data.space
    has_boundary = (
        isinstance(posterior, MultiOutputPosterior)
        and posterior.table.objectives == 1
        and posterior.table.limited.any()
    )
    if not (has_boundary or isinstance(posterior, ResidualPosterior)):
        return np.empty((0, len(space)))
    start = np.clip(start, 0, 1)
    free = space.active(start[None])[0] & space.continuous & space.movable
    if not free.any():
        return np.empty((0, len(space)))

    def points(offsets: Array) -> Array:
        x = np.tile(start, (len(offsets), 1))
        x[:, free] += scale * offsets
        return x

    box = optimize.Bounds(-start[free] / scale, (1 - start[free]) / scale)
    if isinstance(posterior, ResidualPosterior):
        return space.snap(points(_least_squares(posterior, points, box)))
    assert isinstance(posterior, MultiOutputPosterior)
    return space.snap(points(_on_limits(posterior, points, box, room)))


def _least_squares(posterior: ResidualPosterior, points: Terms, box: optimize.Bounds) -> Array:
    """The offset of the least expected sum of squares, in which the model's doubt is one more residual."""

    def residuals(offsets: Array) -> Array:
        mean, variance = posterior.moments(points(offsets))
        return np.column_stack([mean, np.sqrt(variance.sum(axis=1))])

    at = _with_gradients(residuals)
    return optimize.least_squares(
        lambda offset: at(*offset)[0],
        np.zeros(len(box.lb)),
        lambda offset: at(*offset)[1],
        bounds=(np.maximum(box.lb, -1), np.minimum(box.ub, 1)),
        method="dogbox",
        gtol=None,  # the residuals have no natural size
        max_nfev=_ITERATIONS,
    ).x[None]


def _on_limits(posterior: MultiOutputPosterior, points: Terms, box: optimize.Bounds, room: Terms | None) -> Array:
    """Offsets of the least predicted value that keeps a margin from every limit."""
    lower, upper = posterior.bounds
    is_bound = np.isfinite(np.r_[upper, lower])

    def value_and_slacks(margin: float, offsets: Array) -> Array:
        x = points(offsets)
        mean, std = posterior.moments(x)
        slacks = np.hstack([upper - mean - margin * std, mean - margin * std - lower])[:, is_bound]
        return np.column_stack([mean[:, 0], slacks, *([room(x)] if room else [])])

    cautious = _least_with_slack(functools.partial(value_and_slacks, _MARGINS[0]), np.zeros(len(box.lb)), box)
    daring = _least_with_slack(functools.partial(value_and_slacks, _MARGINS[1]), cautious, box)
    return np.linspace(cautious, daring, 4)


def _least_with_slack(terms: Terms, start: Array, box: optimize.Bounds) -> Array:
    """The least first term for which the others are at least 0."""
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
    """The terms at a point's coordinates, and their gradients by differences, all from one batch."""

    @functools.lru_cache(1)
    def at(*point: float) -> tuple[Array, Array]:
        values = terms(np.array(point) + _STEP * np.eye(len(point) + 1, len(point), -1))
        return values[0], np.ascontiguousarray((values[1:] - values[0]).T) / _STEP

    return at
