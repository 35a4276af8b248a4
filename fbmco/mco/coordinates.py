"""The coordinates in which a search distribution lives: those that are free to vary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array, Mask
from fbmco.space import Space


@dataclass(frozen=True)
class Coordinates:
    """Points as a distribution reads them, with m ordered axes and c choices over all unordered ones."""

    values: Array  # (n, m)
    free: Mask  # (n, m): active, and not determined by an equality
    below: Array  # (n, m): from the value down to the edge of its cell; 0 on a continuous axis
    above: Array
    choices: Array  # (n, c): one-hot, and all 0 where inactive


class Chart:
    """The coordinates of a `Mixture`: a space's ordered parameters for a Gaussian, and its unordered ones.

    Args:
        space: The search space.

    Attributes:
        ordered: The columns of the m ordered parameters, without any that an equality always determines.
        unordered: The columns of the unordered ones, which have c choices in all.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        children = space.conditions.children
        linear = space.linear
        in_equality = linear.in_equality
        # With conditional terms, which axis an equality determines differs from point to point.
        self._shifting = in_equality & np.any(in_equality & children)
        ordered = space.movable & ~space.unordered
        if in_equality.any() and not self._shifting.any():
            ordered[linear.dependent(space.movable)] = False
        self.ordered = np.flatnonzero(ordered)
        self.unordered = np.flatnonzero(space.movable & space.unordered)
        self.discrete = ~space.continuous[self.ordered]
        # An axis that is not always free is kept uncorrelated, so that leaving it out is exact.
        always_free = ~(children | self._shifting)[self.ordered]
        self.correlated = np.outer(always_free, always_free) | np.eye(len(always_free), dtype=bool)
        sizes = space.sizes[self.unordered].astype(int)
        self.factor = np.repeat(np.arange(len(sizes)), sizes)  # the unordered axis of each choice
        self.same_factor = (self.factor[:, None] == self.factor).astype(float)
        self.even = 1 / sizes[self.factor]
        self._position = np.arange(len(self.factor)) - np.searchsorted(self.factor, self.factor)

    def read(self, x: Array) -> Coordinates:
        """Convert points to these coordinates.

        Args:
            x: Points that `Space.snap` has rounded, shape (n, d).

        Returns:
            Their ordered `values` of shape (n, m), their one-hot `choices` of shape (n, c), and the cells of discrete
                values.
        """
        space = self.space
        values = x[:, self.ordered]
        below = np.zeros_like(values)
        above = np.zeros_like(values)
        for axis in np.flatnonzero(self.discrete):
            scale = space.scales[self.ordered[axis]]
            number = scale.from_unit(values[:, axis])
            centre = scale.to_unit(number)
            below[:, axis] = centre - np.maximum(scale.to_unit(number - scale.step / 2), 0)
            above[:, axis] = scale.to_unit(number + scale.step / 2) - centre
        free = self.free(x)
        columns = self.unordered[self.factor]
        choices = (np.floor(x[:, columns] / self.even) == self._position) & free[:, columns]
        return Coordinates(values, free[:, self.ordered], below, above, choices.astype(float))

    def free(self, x: Array) -> Mask:
        """Find the parameters that are active, and not determined by an equality among conditional ones.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            A mask of shape (n, d).
        """
        free = self.space.active(x)
        if self._shifting.any():
            for row in free:
                row[self.space.linear.dependent(row & self.space.movable)] = False
        return free
