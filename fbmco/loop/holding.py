"""The values that an ask holds: `fixed` ones, a few to choose `among`, and ones that a batch has `shared`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fbmco._utils.checks import check_count, hint
from fbmco._utils.types import Array, Params, Rng
from fbmco.errors import InfeasibleSpace, InvalidValue, SpaceExhausted
from fbmco.loop import stages
from fbmco.loop.rounding import rounded
from fbmco.space import Space
from fbmco.space.params_conversion import as_params
from fbmco.space.sampling import keys, sample, sample_new
from fbmco.strategies import History

Shared = str | Iterable[str] | Mapping[str, int] | None
_PROPOSED = 16  # points of a free batch, whose values the shared ones stand for
_RANDOM = 64  # further points, in case those have too few values or leave too little room
_RANDOM_WEIGHT = 1e-3


@dataclass(frozen=True)
class Held:
    """`shared` has each name's greatest number of values, until `with_shared_values` has chosen them."""

    fixed: Params = field(default_factory=dict)
    among: Mapping[str, list[Any]] = field(default_factory=dict)
    shared: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, space: Space, fixed: Mapping[str, Any] | None, among: Any, shared: Shared) -> Held:
        """Check the user's arguments."""
        among, shared = {} if among is None else among, [shared] if isinstance(shared, str) else shared or {}
        if not (isinstance(among, Mapping) and all(map(_is_list, among.values()))):
            raise InvalidValue(f'among must list values by name, as in {{"ligand": ["A", "B"]}}, but is {among!r}.')
        if not isinstance(shared, Iterable):
            raise InvalidValue(f'shared must list names, as in ["temperature"], but is {shared!r}.')
        counts = dict(shared) if isinstance(shared, Mapping) else dict.fromkeys(shared, 1)
        held = {} if fixed is None else as_params(space, fixed)
        for name in space.uncertain.keys() & [*held, *among, *counts]:
            raise InvalidValue(f'"{name}" is uncertain, so the search sets it. To record a value of your own, tell it.')
        for name in [*among, *counts]:
            if name not in space.dimensions:
                raise InvalidValue(f"There is no parameter {name!r}. {hint(name, space.names)}")
            if name in held:
                raise InvalidValue(f'"{name}" is fixed, so the search has no say in it. Hold it in one way only.')
            if name in space.target_fidelity:
                raise InvalidValue(f'"{name}" is a fidelity, which can only be fixed or left to the search.')
            check_count(f'The number of shared values of "{name}"', counts.get(name, 1))
        return cls(held, {name: list(values) for name, values in among.items()}, counts)

    def __bool__(self) -> bool:
        return bool(self.fixed or self.among or self.shared)

    def part_of(self, space: Space) -> Space:
        space = space.fix(self.fixed) if self.fixed else space
        return space.limit(self.among) if self.among or self.shared else space

    def exact(self, params: Params, space: Space) -> Params:
        """Return the held values that the params have, free of the rounding of a trip through the unit cube."""
        exact = dict(self.fixed)
        for name in self.among.keys() & params.keys():
            units = _units(space, name, [params[name], *self.among[name]])
            exact[name] = self.among[name][np.abs(units[1:] - units[0]).argmin()]
        return exact

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Name the held values in an error that says there is no point left."""
        try:
            yield
        except (SpaceExhausted, InfeasibleSpace) as error:
            parts = [f"{name}={value!r}" for name, value in self.fixed.items()]
            if not (held := ", ".join(parts + [f"{name} among {values!r}" for name, values in self.among.items()])):
                raise
            if isinstance(error, SpaceExhausted):
                advice = "Hold other values, or allow repeats with `noisy=True`."
                raise SpaceExhausted(f"Every point with {held} has been tried. {advice}") from None
            cause = "satisfies the constraints and the conditions. Hold other values, or fewer"
            raise InfeasibleSpace(f"With {held}, no point was found that {cause}.") from error

    def with_shared_values(self, request: stages.Request, should_round: bool) -> Held:
        """Limit the shared parameters to values of a batch that is proposed freely, and then discarded.

        Its first point's values are kept, unless they leave too few points for the batch.
        """
        history, rng = request.history, request.rng()
        with self.explaining():
            proposed = stages.propose_new(replace(request, count=min(request.count, _PROPOSED))).points
            points = history.space.decode(np.vstack([proposed, history.random_points(_RANDOM, rng)]))
        points = [rounded(params, history) for params in points] if should_round else points
        weights = np.where(np.arange(len(points)) < len(proposed), 1, _RANDOM_WEIGHT)
        most = 0
        for first in range(len(points)):
            later, own_weights = points[first:] + points[:first], np.roll(weights, -first)
            values = {name: _medoids(history.space, name, later, own_weights, n) for name, n in self.shared.items()}
            # A parameter that is active in none of the points can have any of its values.
            held = Held(self.fixed, {**self.among, **{name: each for name, each in values.items() if each}})
            most = max(most, room := _room(held.part_of(history.space.whole), history, request.count, rng))
            if room == request.count:
                return held
        raise SpaceExhausted(
            f"With {', '.join(self.shared)} shared, at most {most} untried points were found for a batch of "
            f"{request.count}. Ask for fewer, share among more values, or allow repeats with `noisy=True`."
        )


def _is_list(values: Any) -> bool:
    return isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)


def _units(space: Space, name: str, values: list[Any]) -> Array:
    return space.coordinates([{name: value} for value in values])[:, space.names.index(name)]


def _medoids(space: Space, name: str, points: list[Params], weights: Array, count: int) -> list[Any]:
    """Take the first point's value, and then each that brings the points' values nearest to a chosen one."""
    rows = [row for row, params in enumerate(points) if name in params]
    values = [points[row][name] for row in rows]
    if not values:
        return []
    units = _units(space, name, values)
    distances = np.abs(units[:, None] - units)
    distances = np.sign(distances) if space.unordered[space.names.index(name)] else distances
    chosen = [0]
    while len(chosen) < count and (nearest := distances[chosen].min(axis=0)).any():
        chosen.append(int((np.minimum(distances, nearest) @ weights[rows]).argmin()))
    return [values[place] for place in chosen]


def _room(part: Space, history: History, count: int, rng: Rng) -> int:
    """Count the points that a part of the space has left, up to `count`."""
    seen = set(history.seen)
    with contextlib.suppress(SpaceExhausted, InfeasibleSpace):
        if history.noisy:
            return len(sample(part, count, rng))
        while len(seen) < len(history.seen) + count:
            seen.update(keys(sample_new(part, count, seen, rng)))
    return min(len(seen) - len(history.seen), count)
