"""Pareto fronts of points (n, objectives) that are to be minimised, and the region that would improve on one."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fbmco._utils.global_state import isolated_imports
from fbmco._utils.types import Array, Indices, Rng

_MAX_MEMBERS = {2: 200, 3: 100, 4: 30}  # by the number of objectives; each allows several hundred boxes
_RAYS = 20_000


class Boxes(NamedTuple):
    """Disjoint boxes, by their corners (boxes, objectives). Lower ones may be infinite."""

    lower: Array
    upper: Array

    def above(self, floor: Array) -> Boxes:
        """Clip the boxes to a lower bound in each objective, unless that leaves nothing."""
        kept = np.all(self.upper > floor, axis=1)
        return Boxes(np.maximum(self.lower[kept], floor), self.upper[kept]) if kept.any() else self

    def gain(self, points: Array) -> Array:
        """Return the hypervolume improvement of each of the points (n, objectives)."""
        sides = self.upper - np.maximum(self.lower, points[:, None])
        return np.maximum(sides, 0).prod(axis=2).sum(axis=1)


def pareto_ranks(points: Array) -> Indices:
    """Rank by non-dominated sorting, from 0 for the Pareto front. Equal points share a rank."""
    if not points.size:
        return np.zeros(len(points), dtype=int)
    if points.shape[1] == 1:
        return np.unique(points[:, 0], return_inverse=True)[1]
    ranks = _moocore().pareto_rank(points)
    return ranks - ranks.min()  # its early versions count from 1


def hypervolume(points: Array, reference: Array) -> float:
    """Return the volume that the points dominate, up to the reference point."""
    inside = points[np.all(points < reference, axis=1)]
    return float(_moocore().hypervolume(inside, ref=reference)) if len(inside) else 0.0


def running_hypervolume(points: Array, reference: Array, rng: Rng) -> Array:
    """Estimate the hypervolume of the first 1, 2, ... n points, to about 1%, in time linear in the objectives.

    It is an integral over rays from the reference point (Deng and Zhang, 2019).
    """
    count = len(reference)
    heights = np.maximum(reference - points, 0)
    sides = np.maximum(heights.max(axis=0), 1e-300)
    rays = np.abs(rng.standard_normal((_RAYS, count)))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    lengths, means = np.zeros(_RAYS), np.zeros(len(points))
    for row, height in enumerate(heights / sides):
        lengths = np.maximum(lengths, np.min(height / rays, axis=1))
        means[row] = np.mean(lengths**count)
    return means * sides.prod() * (math.pi / 4) ** (count / 2) / math.gamma(count / 2 + 1)


def chebyshev_distance(points: Array, front: Array) -> Array:
    """Return the augmented Chebyshev distance from the ideal point, in units of the front's ranges."""
    shares = (points - front.min(axis=0)) / _ranges(front, points)
    return shares.max(axis=1) + 1e-3 * shares.mean(axis=1)


def reference_point(front: Array, points: Array, margin: float) -> Array:
    """Return the nadir point plus a `margin` of the front's range, and more while the front is small."""
    return front.max(axis=0) + _ranges(front, points) * (margin + 2 / len(front))


def floors(points: Array) -> Array:
    """Return each objective's minimum if different points share it, as they do a cost of 0, and otherwise -inf."""
    distinct = np.unique(points, axis=0)
    least = distinct.min(axis=0)
    is_shared = np.sum(distinct - least <= 1e-9 * np.ptp(distinct, axis=0), axis=0) > 1
    return np.where(is_shared, least, -np.inf)


def undominated_region(front: Array, reference: Array, rng: Rng) -> Boxes:
    """Decompose the non-dominated region below the reference point into boxes.

    A large front is thinned first. Beyond four objectives the boxes are too many, and one stands for them: that
    below the place where a ray in a random direction meets the front, which is a Chebyshev scalarisation.
    """
    count = front.shape[1]
    if count not in _MAX_MEMBERS:
        ideal = front.min(axis=0)
        direction = rng.dirichlet(np.ones(count)) * (reference - ideal)
        length = np.min(np.max((front - ideal) / direction, axis=1))
        return Boxes(np.full((1, count), -np.inf), np.minimum(ideal + length * direction, reference)[None])
    members = _farthest_points(np.unique(front, axis=0), _MAX_MEMBERS[count], rng)
    boxes = Boxes(np.full((1, count), -np.inf), reference[None])
    for member in members[np.argsort(members[:, 0], kind="stable")]:
        boxes = _without(boxes, member)
    return boxes


def _without(boxes: Boxes, point: Array) -> Boxes:
    """Remove what the point dominates. Piece j of a box beats it in objective j, and in none before that."""
    is_cut = np.all(boxes.upper > point, axis=1)
    lower, upper = boxes.lower[is_cut], boxes.upper[is_cut]
    pieces = [(boxes.lower[~is_cut], boxes.upper[~is_cut])]
    for column, value in enumerate(point):
        has_room = lower[:, column] < value
        pieces.append((lower[has_room], upper[has_room]))
        pieces[-1][1][:, column] = value
        lower[:, column] = np.maximum(lower[:, column], value)
    return Boxes(*map(np.vstack, zip(*pieces, strict=True)))


def _farthest_points(front: Array, most: int, rng: Rng) -> Array:
    if len(front) <= most:
        return front
    scaled = front / _ranges(front, front)
    rows = [int(rng.integers(len(front)))]
    distances = np.full(len(front), np.inf)
    while len(rows) < most:
        distances = np.minimum(distances, np.linalg.norm(scaled - scaled[rows[-1]], axis=1))
        rows.append(int(distances.argmax()))
    return front[rows]


def _ranges(front: Array, points: Array) -> Array:
    """Return the front's range in each objective or, where that is 0, the points' median height above it."""
    ranges = np.ptp(front, axis=0)
    for column in np.flatnonzero(ranges == 0):
        heights = points[:, column] - front[0, column]
        ranges[column] = np.median(heights[heights > 0]) if np.any(heights > 0) else 1.0
    return ranges


def _moocore() -> Any:
    with isolated_imports():
        import moocore

    return moocore
