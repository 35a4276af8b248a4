"""Points at which some amounts are exactly 0.

A predicate such as "at most two ingredients" leaves only faces of the cube, which have no volume. Random
points never hit them, and small random moves never lead from one to another.
"""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Array, Indices, Mask, Rng
from fbmco.space.space import Space


class Faces:
    """A parameter is *at rest* at 0, or at the bound nearest to it. Otherwise it is *used*."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._amounts = space.movable & ~space.unordered & np.array([not scale.log for scale in space.scales])
        self._rest = np.array([scale.to_unit(np.clip(0.0, scale.low, scale.high)) for scale in space.scales])
        # What a unit of each coordinate adds to the first equality, whose total a trade has to keep.
        self._worth = np.ones(len(space))
        if space.linear.equalities.any():
            spans = np.array([scale.edges[1] - scale.edges[0] for scale in space.scales])
            worth = space.linear.matrix[space.linear.equalities][0] * spans
            self._worth = np.where(worth == 0, 1.0, worth)

    def used(self, x: Array) -> Mask:
        return self._amounts & (np.abs(x - self._rest) > 1e-12)

    def sample(self, count: int, rng: Rng) -> Array:
        """Snapped points that use anything from one amount to all. They may be infeasible."""
        columns = np.flatnonzero(self._amounts).tolist()
        parts = [np.empty((0, len(self._space)))]
        for column in columns:
            x = rng.random((math.ceil(count / len(columns)), len(self._space)))
            share = np.exp(rng.uniform(-math.log(len(columns)), 0, (len(x), 1)))
            resting = self._amounts & (rng.random(x.shape) > share)
            resting[:, column] = False
            parts.append(self._space.snap(np.where(resting, self._rest, x), solve_for=column))
        return np.vstack(parts)

    def traded(self, x: Array, step: Array, rng: Rng) -> Array:
        """Each point after a used amount has changed places with another, or passed about `step` to a used one.

        Either move is as likely as its reverse, so long as the number of used amounts stays the same.
        """
        rows = np.arange(len(x))
        used = self.used(x)
        swaps = rng.random(len(x)) < 0.5
        giver = _pick(used, rng)
        takers = np.where(swaps[:, None], self._amounts, used)
        takers[rows, giver] = False
        taker = _pick(takers, rng)

        held = (x - self._rest) * self._worth
        some = step * rng.standard_normal(len(x)) * self._worth[giver]
        passed = np.where(swaps, held[rows, giver] - held[rows, taker], some)
        passed *= used.any(axis=1) & takers.any(axis=1)
        held[rows, giver] -= passed
        held[rows, taker] += passed
        moved = self._rest + held / self._worth
        return np.where(self._amounts & ~self.used(moved), self._rest, moved)


def _pick(allowed: Mask, rng: Rng) -> Indices:
    """A random allowed column of each row."""
    return np.argmax(rng.random(allowed.shape) * allowed, axis=1)
