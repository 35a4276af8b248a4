"""Encode points as model inputs, in which distance measures dissimilarity."""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Array, Indices, Mask
from fbmco.space import Space

_ARC = math.pi / 3  # on a unit circle, the ends of this arc are 1 apart


def features(space: Space, x: Array) -> Array:
    """Encode points as a model's inputs, in which no two values of a parameter are much more than 1 apart.

    Unordered choices are one-hot, scaled to the corners of a unit simplex. A conditional number lies on an arc whose
    centre stands for inactive, equally far from every value (Swersky et al., 2014). The rest are unchanged. The columns
    of any descriptors come last.

    Args:
        space: The search space.
        x: Points in the unit cube, shape (n, d).

    Returns:
        The inputs, shape (n, features).
    """
    a = _own_columns(space, x)
    if not space.descriptors:
        return a
    active = space.active(x)
    blocks = [
        points[np.clip((x[:, column] * len(points)).astype(int), 0, len(points) - 1)] * active[:, [column]]
        for column, points in space.descriptors.items()
    ]
    return np.hstack([a, *blocks])


def _own_columns(space: Space, x: Array) -> Array:
    if not (space.unordered.any() or space.conditions.children.any()):
        return x if space.modelled.all() else x[:, space.modelled]
    owner = _own_owners(space)
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)  # among its parameter's columns
    a = x[:, owner]
    choices = space.unordered[owner]
    if choices.any():
        sizes = space.sizes[owner[choices]]
        chosen = np.minimum(np.maximum(np.floor(a[:, choices] * sizes), 0), sizes - 1)
        a[:, choices] = (chosen == place[choices]) / math.sqrt(2)
    if space.conditions.children.any():
        arcs = space.conditions.children[owner] & ~choices
        a[:, arcs] = np.sin(_ARC * a[:, arcs] + place[arcs] * (math.pi / 2))  # the sine, then the cosine
        a *= space.active(x)[:, owner]
    return a


def arc_positions(arcs: Array) -> tuple[Array, Mask]:
    """Decode the conditional numbers' pairs of columns into coordinates and a mask of where they are active."""
    sines = arcs[:, 0::2]
    cosines = arcs[:, 1::2]
    return np.arctan2(sines, cosines) / _ARC, (sines != 0) | (cosines != 0)


def share_of_choices(space: Space) -> float:
    """Return the share of the parameters that are categorical."""
    return float(space.unordered[space.modelled].mean())


def owners(space: Space) -> Indices:
    """Return the parameter to which each column of `features` belongs."""
    described = [np.full(points.shape[1], column) for column, points in space.descriptors.items()]
    return np.concatenate([_own_owners(space), *described])


def of_descriptors(space: Space) -> Mask:
    """Return a mask of the columns of `features` that come from descriptors."""
    return np.arange(len(owners(space))) >= len(_own_owners(space))


def _own_owners(space: Space) -> Indices:
    widths = np.where(space.unordered, space.sizes, 1 + space.conditions.children) * space.modelled
    return np.repeat(np.arange(len(space)), widths.astype(int))
