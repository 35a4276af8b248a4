"""Points as a model should see them, so that distance means difference."""

from __future__ import annotations

import math

import numpy as np

from fbmco._types import Array, Indices
from fbmco.space import Space

_ARC = math.pi / 3  # on a unit circle, the ends of this arc are 1 apart


def features(space: Space, x: Array) -> Array:
    """Columns in which no two values of a parameter are more than 1 apart.

    Unordered choices are the corners of a simplex. A conditional number lies on an arc whose centre
    stands for inactive, equally far from every value (Swersky et al., 2014). The rest are unchanged.
    """
    if not (space.unordered.any() or space.conditions.children.any()):
        return x
    active = space.active(x)
    numbers = space.numbers(x)
    blocks = []
    for column in range(len(space)):
        block = x[:, [column]]
        if space.unordered[column]:
            block = (numbers[:, [column]] == np.arange(space.sizes[column])) / math.sqrt(2)
        elif space.conditions.children[column]:
            block = np.c_[np.sin(_ARC * block), np.cos(_ARC * block)]
        blocks.append(block * active[:, [column]])
    return np.hstack(blocks)


def owners(space: Space) -> Indices:
    """The parameter to which each column of `features` belongs."""
    widths = np.where(space.unordered, space.sizes, 1 + space.conditions.children)
    return np.repeat(np.arange(len(space)), widths.astype(int))
