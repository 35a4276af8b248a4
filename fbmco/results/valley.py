"""Sample the params when the data fix only some combinations of them, so that equally good fits lie along a valley."""

from __future__ import annotations

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.results.linearization import Linearization
from fbmco.space import sample
from fbmco.surrogates.gp.residuals import ResidualPosterior

_CANDIDATES = 20_000
_NEAREST_SHARE = 0.05
_STEPS = 8
_DIFFERENCE = 1e-5


def along_valley(model: ResidualPosterior, linear: Linearization, count: int, rng: Rng) -> Array | None:
    """Draw uniform points near the model's valley, and move each onto it, or return None if too few arrive.

    A thin, curved valley is more than a mixture can follow. Each point is moved by Gauss-Newton steps until the fixed
    combinations of its residuals equal a draw of the measurements' errors (Oliver et al., 1996).
    """
    space, free = model.data.space, np.flatnonzero(linear.free)
    # Near the valley the residuals are small, and the model's own units are linear.
    projection = model.warp.scale * model.components.axes @ linear.determined
    offset = model.moments(linear.centre[None])[0] @ projection - linear.residuals @ linear.determined

    def combinations(x: Array) -> Array:
        return model.moments(x)[0] @ projection - offset

    x = sample(space, _CANDIDATES, rng)
    distances = np.concatenate([np.linalg.norm(combinations(part), axis=1) for part in np.array_split(x, 8)])
    x = x[np.argsort(distances)[: int(_NEAREST_SHARE * len(x))]]
    targets = rng.standard_normal((len(x), projection.shape[1]))
    moves = np.zeros((linear.directions.shape[1], len(space)))
    moves[:, free] = linear.directions.T
    for _ in range(_STEPS):
        now = combinations(x)
        slopes = np.stack([(combinations(x + _DIFFERENCE * move) - now) / _DIFFERENCE for move in moves], axis=2)
        x = np.clip(x + (np.linalg.pinv(slopes) @ (targets - now)[..., None])[..., 0] @ moves, 0, 1)
    has_arrived = np.linalg.norm(combinations(x) - targets, axis=1) < 1
    # The other combinations must be able to fit too, as far as the model can tell.
    best = -(linear.residuals @ linear.residuals) / 2
    can_fit = model.log_likelihood(x, guess=np.zeros(len(x))) > best - np.sum(targets**2, axis=1) / 2 - 3
    x = space.snap(x[has_arrived & can_fit])
    x = x[space.feasible(x)]
    return x[rng.choice(len(x), count, replace=count > len(x))] if len(x) >= 50 else None
