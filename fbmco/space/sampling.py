"""Random feasible points, however small a part of the cube the constraints leave."""

from __future__ import annotations

import math
from collections.abc import Container
from weakref import WeakKeyDictionary

import numpy as np

from fbmco._utils.types import Array, Mask, Rng
from fbmco.errors import InfeasibleSpace, SpaceExhausted
from fbmco.space.candidates import Candidates
from fbmco.space.space import Space
from fbmco.space.sparse_points import Faces

_LARGEST_LISTED_GRID = 200_000
_RANDOM_TRIES = 50_000
_WALKERS = 256
_SMALLEST_STEP = 0.01  # of a range
_walkers: WeakKeyDictionary[Space, Array] = WeakKeyDictionary()


def sample(space: Space, count: int, rng: Rng) -> Array:
    """Draw uniform random points that satisfy a space's constraints.

    It uses rejection sampling and, where that accepts few, a random walk inside the constraints.

    Args:
        space: The search space.
        count: The number of points, which may repeat.
        rng: The random generator.

    Returns:
        Points in the unit cube, shape (count, d). `space.decode` turns them into params.

    Raises:
        InfeasibleSpace: If no feasible point is found.
    """
    if isinstance(space, Candidates):
        return space.points(rng.integers(space.count, size=count))
    found = np.empty((0, len(space)))
    while len(found) < count:
        x = _snap_evenly(space, rng.random((max(count, 32), len(space))), rng)
        feasible = space.feasible(x)
        found = np.vstack([found, x[feasible]])
        if feasible.mean() < 0.1:
            if space not in _walkers:
                _walkers[space] = _burn_in(space)
            starts = np.resize(rng.permutation(_walkers[space]), x.shape)
            found = np.vstack([found, _walk(space, starts, 12, rng)])
    return found[:count]


def sample_new(space: Space, count: int, seen: Container[bytes], rng: Rng) -> Array:
    """Draw between 1 and `count` feasible points whose `keys` are not in `seen`."""
    for size in (count, 2048):
        x = sample(space, size, rng)
        if (new := is_new(x, seen)).any():
            return x[new][:count]
    x = _grid(space)
    if (new := is_new(x, seen)).any():
        return rng.permutation(x[new])[:count]
    what = "The candidates are exhausted: each" if isinstance(space, Candidates) else "Every point of the space"
    raise SpaceExhausted(f"{what} has been tried. Widen the search, or allow repeats with `noisy=True`.")


def nearest(space: Space, point: Array) -> Array:
    """Return the snapped point, (1, d), or among candidates the nearest. It may break a constraint."""
    return space.near(point) if isinstance(space, Candidates) else space.snap(point)


def keys(x: Array) -> list[bytes]:
    """Return hashable keys for points, ignoring the rounding of a trip through the user's units."""
    return [row.tobytes() for row in np.rint(x * 2.0**40).astype(np.int64)]


def is_new(x: Array, seen: Container[bytes]) -> Mask:
    return np.array([key not in seen for key in keys(x)], dtype=bool)


def contains(space: Space, point: Array) -> bool:
    """Return whether a trial's point, (1, d), could be proposed: told and older ones may lie outside the space."""
    return bool(np.allclose(space.snap(point), point) and space.feasible(point)[0])


def perturb(space: Space, x: Array, scale: Array, rng: Rng) -> Array:
    """Draw snapped neighbours of `x`, about `scale` away on some axes. They may be infeasible."""
    # Anything from one axis to all of them: in many dimensions, moving every axis rarely helps.
    share = np.exp(rng.uniform(-math.log(len(space)), 0.5, (len(x), 1)))
    draws = rng.random(x.shape) + ~space.movable
    moves = (draws < share) | (draws == draws.min(axis=1, keepdims=True))
    # A step below one cell would round back, so discrete axes take a whole one now and then.
    jumps = rng.random(x.shape) < 1 / len(space)
    moved = x + np.maximum(scale, jumps / space.sizes) * rng.standard_normal(x.shape)
    if space.unordered.any():
        moved = np.where(space.unordered, np.where(jumps, rng.random(x.shape), x), moved)
    moved = np.where(moves, moved, x)
    if space.predicates:
        exchanges = rng.random((len(x), 1)) < 1 / 3
        moved = np.where(exchanges, Faces(space).exchange(x, np.broadcast_to(scale, x.shape)[:, 0], rng), moved)
    return space.snap(moved)


def _snap_evenly(space: Space, x: Array, rng: Rng) -> Array:
    """Snap, rotating the column that an equality is solved for: on log scales it ends up the largest."""
    columns = [column for column in np.flatnonzero(space.linear.in_equality) if space.scales[column].log]
    if not columns:
        return space.snap(x)
    parts = zip(np.array_split(x, len(columns)), rng.permutation(columns), strict=True)
    return rng.permutation(np.vstack([space.snap(part, column) for part, column in parts if len(part)]))


def _grid(space: Space) -> Array:
    """List every feasible point of a small finite space, and none of any other."""
    if isinstance(space, Candidates):
        return space.points()
    sizes = np.where(space.movable, space.sizes, 1)
    sizes[list(space.among)] = list(map(len, space.among.values()))
    if np.log(sizes).sum() > math.log(_LARGEST_LISTED_GRID):
        return np.empty((0, len(space)))
    x = np.zeros((1, len(space)))
    for column in np.flatnonzero(space.movable).tolist():
        scale = space.scales[column]
        steps = np.arange(sizes[column])
        levels = space.among[column] if column in space.among else scale.to_unit(scale.low + scale.step * steps)
        x = np.repeat(x, len(levels), axis=0)
        x[:, column] = np.resize(levels, len(x))
    x = np.unique(space.snap(x), axis=0)
    return x[space.feasible(x)]


def _burn_in(space: Space) -> Array:
    # A seed of their own makes the walkers a property of the space, whichever ask needs them first.
    rng = np.random.default_rng(0)
    starts = rng.choice(_first_feasible_points(space, rng), _WALKERS)
    if np.any((np.ptp(starts, axis=0) < _SMALLEST_STEP) & space.linear.involved & space.movable):
        # The set may be narrower than any usual step. Tiny ones part the walkers, whose differences then give its size.
        starts = _walk(space, starts, 400, rng, smallest=1e-12)
    # A chain of m ordered parameters takes about m² steps to forget where it started.
    return _walk(space, starts, min(200 + 10 * int(space.linear.involved.sum()) ** 2, 2000), rng)


def _first_feasible_points(space: Space, rng: Rng) -> Array:
    found = np.empty((0, len(space)))
    for _ in range(_RANDOM_TRIES // 5000):
        x = space.snap(rng.random((5000, len(space))))
        if space.linear.involved.any():
            x = np.vstack([x, _project(space, x[:32], rng)])
        found = np.vstack([found, x[space.feasible(x)]])
        if space.predicates and len(found) < 16:
            x = Faces(space).sample(5000, rng)
            found = np.vstack([found, x[space.feasible(x)]])
        if len(found) >= 16:
            break
    if len(found) or len(found := _grid(space)):
        return found
    if space.finite and np.log(space.sizes[space.movable]).sum() <= math.log(_LARGEST_LISTED_GRID):
        raise InfeasibleSpace("The space is empty: none of its points satisfies the constraints. Loosen one.")
    advice = "Narrow the bounds, or state the constraint as a Linear." if space.predicates else "Narrow the bounds."
    raise InfeasibleSpace(
        f"None of {_RANDOM_TRIES:,} random points satisfied the constraints. A feasible point may exist, but "
        f"it is too hard to hit. {advice}"
    )


def _project(space: Space, x: Array, rng: Rng) -> Array:
    """Return the nearest solutions of the linear constraints, and blends of them, which lie further in."""
    numbers = space.numbers(x)
    for row, movable in enumerate(space.active(x) & space.movable):
        # The solver's tolerance is coarser than ours, so it first tries with room to spare.
        for margin in (1e-5, 0.0):
            if (nearest := space.linear.nearest(numbers[row], movable, margin)) is not None:
                numbers[row] = nearest
                break
    numbers = np.vstack([numbers, rng.dirichlet(np.full(len(x), 0.2), len(x)) @ numbers])
    x = np.vstack([x, x])
    for column in np.flatnonzero(space.linear.involved):
        x[:, column] = space.scales[column].to_unit(numbers[:, column])
    return space.snap(x)


def _walk(space: Space, x: Array, steps: int, rng: Rng, smallest: float = _SMALLEST_STEP) -> Array:
    """Take Metropolis steps with symmetric moves, which preserve the uniform distribution."""
    count, dim = x.shape
    faces = Faces(space) if space.predicates else None
    for _ in range(steps):
        size = 10 ** rng.uniform(math.log10(smallest), 0, (count, 1))
        one_axis = np.eye(dim)[rng.integers(dim, size=count)] * rng.standard_normal((count, 1))
        moves = [
            x + one_axis * np.maximum(size, 1 / space.sizes),
            # Differences of walkers follow the shape of a thin set (ter Braak, 2006).
            x + np.minimum(2 * size, 1) * (rng.permutation(x) - rng.permutation(x)),
            np.where(space.linear.involved, x, rng.random(x.shape)),
        ]
        moved = np.choose(rng.choice(3, (count, 1), p=[0.4, 0.4, 0.2]), moves)
        exchanges = np.zeros(count, dtype=bool) if faces is None else rng.random(count) < 0.4
        if faces is not None:
            moved[exchanges] = faces.exchange(x[exchanges], size[exchanges, 0], rng)
        inside = np.all((np.abs(moved - 0.5) <= 0.5) | ~space.movable, axis=1)
        moved = space.snap(moved)
        if faces is not None:
            inside &= ~exchanges | (faces.used(moved).sum(axis=1) == faces.used(x).sum(axis=1))
        inside &= np.any(moved != x, axis=1)
        inside[inside] = space.feasible(moved[inside])
        x = np.where(inside[:, None], moved, x)
    return x
