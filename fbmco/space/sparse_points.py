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
    """Sparse points. A parameter is *used* unless it is at 0, or at the bound nearest to 0."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._amounts = space.movable & ~space.unordered & np.array([not scale.log for scale in space.scales])
        self._zero = np.array([scale.to_unit(np.clip(0.0, scale.low, scale.high)) for scale in space.scales])
        # What a unit of each coordinate adds to the first equality, whose total an exchange has to keep.
        self._weights = np.ones(len(space))
        if space.linear.equalities.any():
            spans = np.array([scale.edges[1] - scale.edges[0] for scale in space.scales])
            weights = space.linear.matrix[space.linear.equalities][0] * spans
            self._weights = np.where(weights == 0, 1.0, weights)

    def used(self, x: Array) -> Mask:
        return self._amounts & (np.abs(x - self._zero) > 1e-12)

    def sample(self, count: int, rng: Rng) -> Array:
        """Draw snapped points that use anything from one amount to all. They may be infeasible."""
        columns = np.flatnonzero(self._amounts).tolist()
        parts = [np.empty((0, len(self._space)))]
        for column in columns:
            x = rng.random((math.ceil(count / len(columns)), len(self._space)))
            share = np.exp(rng.uniform(-math.log(len(columns)), 0, (len(x), 1)))
            zeroed = self._amounts & (rng.random(x.shape) > share)
            zeroed[:, column] = False
            parts.append(self._space.snap(np.where(zeroed, self._zero, x), solve_for=column))
        return np.vstack(parts)

    def exchange(self, x: Array, step: Array, rng: Rng) -> Array:
        """Swap a used amount of each point with another, or move about `step` of it to a used one.

        Either move is as likely as its reverse, so long as the number of used amounts stays the same.
        """
        rows = np.arange(len(x))
        used = self.used(x)
        swaps = rng.random(len(x)) < 0.5
        source = _pick(used, rng)
        targets = np.where(swaps[:, None], self._amounts, used)
        targets[rows, source] = False
        target = _pick(targets, rng)

        held = (x - self._zero) * self._weights
        some = step * rng.standard_normal(len(x)) * self._weights[source]
        passed = np.where(swaps, held[rows, source] - held[rows, target], some)
        passed *= used.any(axis=1) & targets.any(axis=1)
        held[rows, source] -= passed
        held[rows, target] += passed
        moved = self._zero + held / self._weights
        return np.where(self._amounts & ~self.used(moved), self._zero, moved)


def _pick(allowed: Mask, rng: Rng) -> Indices:
    """Pick a random allowed column of each row."""
    return np.argmax(rng.random(allowed.shape) * allowed, axis=1)
