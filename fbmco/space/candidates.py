"""A space of listed rows."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from fbmco._utils.checks import hint
from fbmco._utils.types import Array, Indices, Mask, Rng
from fbmco.errors import InfeasibleSpace, InvalidValue
from fbmco.space.dimensions import EXACT_FLOATS, Categorical, Dimension, Integer, Real, identity
from fbmco.space.ranges import is_counter, suits_log
from fbmco.space.space import Space

MOST_CELLS = 50_000_000
_FEW_CHOICES = 50  # among more, a column in which most rows differ holds names
_MOST_CHOICES = 1000  # a model has a column for each
_CHUNK = 65_536  # rows at a time, which bounds the memory


class _WholeSoFar(Integer):
    """A column whose rows happen to be whole. A result that was measured between them is still welcome."""

    def number(self, value: Any) -> float:
        return float(value) if isinstance(value, float) and math.isfinite(value) else super().number(value)


class Candidates(Space):
    """Only these rows can be proposed: a list of dicts, or a DataFrame. Rows that repeat are merged.

    A column of numbers is an ordered axis, logarithmic if they are spread so. Any other column holds choices, and
    can have `descriptors`, by its name. One that names nearly every row differently is passed on, but not modelled.
    """

    def __init__(self, rows: Any, *, descriptors: Mapping[str, Any] | None = None) -> None:
        if not isinstance(descriptors, Mapping | None):
            raise InvalidValue('descriptors must give a table for each column that has one, as in {"solvent": table}.')
        self._read(_columns(rows), descriptors or {})

    @classmethod
    def of_columns(cls, columns: Mapping[str, Any]) -> Candidates:
        """From a list or an array for each column."""
        _check_size(max(map(len, columns.values()), default=0), len(columns))
        candidates = cls.__new__(cls)
        candidates._read(columns, {})
        return candidates

    def _read(self, columns: Mapping[str, Any], descriptors: Mapping[str, Any]) -> None:
        for name in descriptors.keys() - columns.keys():
            raise InvalidValue(f'The candidates have no column "{name}" to describe. {hint(name, columns)}')
        read = {name: _read_column(name, cells, descriptors.get(name)) for name, cells in columns.items()}
        self._list({name: pair[0] for name, pair in read.items()}, np.column_stack([p[1] for p in read.values()]))

    @classmethod
    def of_numbers(cls, dimensions: Mapping[str, Dimension], table: Array) -> Candidates:
        """From the `dimensions` and the `table` of another."""
        candidates = cls.__new__(cls)
        candidates._list(dimensions, table)
        return candidates

    def _list(self, dimensions: Mapping[str, Dimension], table: Array) -> None:
        whole = {n: _WholeSoFar(d.low, d.high, log=d.log) for n, d in dimensions.items() if isinstance(d, Integer)}
        super().__init__({name: whole.get(name, dimension) for name, dimension in dimensions.items()})
        # In an order that depends neither on the given one, nor on how a machine rounds logarithms.
        _, rows = np.unique(_hashes((column + 0.0).view(np.uint64) for column in table.T), return_index=True)
        self.table = table[rows]  # the `numbers` of each row
        self._open = np.arange(len(rows))  # those that have the fixed values
        self._marks, self._marked = np.unique(np.concatenate(list(map(_marks, self._chunks()))), return_index=True)
        is_name = self.unordered & (self.sizes > min(max(len(rows) / 2, _FEW_CHOICES), _MOST_CHOICES))
        for column, name in enumerate(self.names):
            if name in whole and is_counter(name):
                is_name[column] = len(np.unique(self.table[:, column])) == len(rows)
        is_name[list(self.descriptors)] = False
        self.modelled = ~is_name | is_name.all()
        if np.any(self.modelled & self.unordered & (self.sizes > 10 * _MOST_CHOICES)):
            raise InvalidValue(
                f"The candidates have a column of more than {10 * _MOST_CHOICES:,} names, which no model can tell "
                "apart. Give their properties as columns of the rows, and not as descriptors."
            )
        self.unordered = self.unordered & self.modelled
        self._places: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Candidates({len(self.table):,} rows of {', '.join(self.names)})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_places": None}

    @property
    def count(self) -> int:
        """How many distinct rows there are."""
        return len(self._open)

    @property
    def finite(self) -> bool:
        return True

    def keeping(self, values: Mapping[str, Iterable[Any]], earlier: Space | None = None) -> Candidates:
        """The same rows, with these values among their columns' choices, so that trials which had them still count.

        Their descriptors are those of the `earlier` space, or else middling.
        """
        dimensions = dict(self.dimensions)
        for name, dimension in self.dimensions.items():
            if not isinstance(dimension, Categorical):
                continue
            own = set(map(identity, dimension.choices))
            used = {identity(value): value for value in values.get(name, ())}
            if more := [choice for key, choice in used.items() if key not in own]:
                rows = _more_descriptors(dimension, more, earlier.dimensions.get(name) if earlier else None)
                dimensions[name] = replace(dimension, choices=[*dimension.choices, *more], descriptors=rows)
        return self if dimensions == self.dimensions else Candidates.of_numbers(dimensions, self.table)

    def fix(self, values: Mapping[str, Any]) -> Candidates:
        part = super().fix(values)
        assert isinstance(part, Candidates)
        for column, unit in part.fixed.items():
            part._open = part._open[np.abs(self.scales[column].to_unit(self.table[part._open, column]) - unit) < 1e-9]
        if not part.count:
            raise InfeasibleSpace(f"No candidate has {dict(values)}.")
        part._places = None
        return part

    def feasible(self, x: Array) -> Mask:
        rows = self._rows(x)
        return (rows >= 0) & (np.isin(rows, self._open) if self.fixed else True)

    def numbers(self, x: Array) -> Array:
        """A row's own digits, which a trip through the cube would round."""
        rows = self._rows(x)
        return np.where(rows[:, None] >= 0, self.table[rows], super().numbers(x))

    def points(self, places: Indices | slice = slice(None)) -> Array:
        """Those of the rows at some places, from 0 to `count`."""
        return self._scales.coordinates(self.table[self._open[places]])

    def some(self, most: int, rng: Rng) -> Array:
        """The points of all rows, or of `most` random ones."""
        return self.points() if self.count <= most else self.points(rng.choice(self.count, most, replace=False))

    def near(self, x: Array, each: int = 1) -> Array:
        """The points of the rows nearest to a few points. Another choice is as far away as the end of a range."""
        if self._places is None:
            self._places = np.vstack(list(map(self._place, self._chunks())))
        each = min(each, self.count)
        found = []
        for place in self._place(x):
            # |a - b|² less the constant |b|², as the last column holds -|a|²/2.
            nearness = self._places @ np.append(place[:-1], np.float32(1))
            found.append(np.argpartition(-nearness, each - 1)[:each])
        return self.points(np.unique(np.concatenate(found)))

    def _chunks(self) -> Iterator[Array]:
        return (self.points(slice(start, start + _CHUNK)) for start in range(0, self.count, _CHUNK))

    def _place(self, x: Array) -> np.ndarray:
        """Each choice lies on a circle, at an angle that has nothing to do with its neighbours'."""
        angles = np.floor(x[:, self.unordered] * self.sizes[self.unordered]) * math.pi * (3 - math.sqrt(5))
        place = np.hstack([x[:, self.modelled & ~self.unordered] - 0.5, np.cos(angles), np.sin(angles)])
        return np.column_stack([place, -np.sum(place**2, axis=1) / 2]).astype(np.float32)

    def _rows(self, x: Array) -> Indices:
        """Each point's row, or -1."""
        marks = _marks(x)
        places = np.minimum(np.searchsorted(self._marks, marks), len(self._marks) - 1)
        return np.where(self._marks[places] == marks, self._marked[places], -1)


def with_descriptors(space: Space, descriptors: Mapping[str, Any]) -> Space:
    """The same space or candidates, with these descriptors for some of its choices, by their parameters' names."""
    if not descriptors:
        return space
    dimensions = dict(space.dimensions)
    for name, table in descriptors.items():
        if not isinstance(dimension := dimensions.get(name), Categorical):
            others = [name for name, each in dimensions.items() if isinstance(each, Categorical)]
            advice = hint(name, others) if others else ""
            raise InvalidValue(f'Descriptors are for choices, and "{name}" has none. {advice}')
        dimensions[name] = replace(dimension, descriptors=table)
    if isinstance(space, Candidates):
        return Candidates.of_numbers(dimensions, space.table)
    return Space(dimensions, space.constraints)


def _more_descriptors(dimension: Categorical, more: list[Any], earlier: Dimension | None) -> list[Any] | None:
    if dimension.descriptors is None:
        return None
    known = {}
    if isinstance(earlier, Categorical) and earlier.descriptors is not None:
        known = dict(zip(map(identity, earlier.choices), earlier.table, strict=True))
    middling = np.nanmedian(dimension.table, axis=0)
    rows = (known.get(identity(choice), middling) for choice in more)
    return [*dimension.table, *(row if len(row) == len(middling) else middling for row in rows)]


def _marks(x: Array) -> np.ndarray:
    """A hash of each point, blind to rounding."""
    return _hashes(np.rint(x * 2.0**40).astype(np.int64).view(np.uint64).T)


def _hashes(columns: Iterable[np.ndarray]) -> np.ndarray:
    """64 bits for each row. Among a million, a collision has odds of 3e-8."""
    hashes: Any = np.uint64(0)
    for column in columns:
        hashes = hashes ^ column
        for _ in range(2):  # round numbers differ only in their highest bits, which must reach all the others
            hashes = (hashes ^ (hashes >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return hashes


def _columns(rows: Any) -> dict[str, Any]:
    if hasattr(rows, "columns"):
        if len(set(rows.columns)) < len(rows.columns):
            raise InvalidValue("The candidates have two columns of one name. Rename one.")
        if any(name is not None and name not in rows.columns for name in getattr(rows.index, "names", ())):
            rows = rows.reset_index()
        elif len(rows) and isinstance(getattr(rows, "index", [0])[0], str) and "name" not in rows.columns:
            rows = rows.reset_index(names="name")
        _check_size(len(rows), len(rows.columns))
        return {name: _cells(rows[name]) for name in rows.columns}
    listed: list[Any] = list(rows) if isinstance(rows, Iterable) and not isinstance(rows, str | Mapping) else [None]
    if not all(isinstance(row, Mapping) for row in listed):
        raise InvalidValue(f"Candidates takes a list of dicts or a DataFrame, but got {repr(rows)[:80]}.")
    _check_size(len(listed), len(listed[0]) if listed else 0)
    for number, row in enumerate(listed):
        for name in row.keys() ^ listed[0].keys():
            lacking = 0 if name in row else number
            raise InvalidValue(f'Candidate {lacking} has no "{name}". Give every row every column.')
    return {name: [row[name] for row in listed] for name in listed[0]}


def _cells(series: Any) -> Any:
    """pandas' categories stay as they are, and dates and durations stay objects."""
    if hasattr(series.dtype, "categories"):
        return series.array
    return list(series) if getattr(series.dtype, "kind", "") in ("m", "M") else series.to_numpy()


def _check_size(rows: int, columns: int) -> None:
    if not rows * columns:
        raise InvalidValue("There are no candidates. Give at least one row, with at least one column.")
    if rows * columns > MOST_CELLS:
        raise InvalidValue(f"The candidates are past the limit of {MOST_CELLS:,} cells. Drop some rows or columns.")


def _read_column(name: str, cells: Any, descriptors: Any) -> tuple[Dimension, Array]:
    """A column's parameter, and its number in each row."""
    if hasattr(cells, "categories") and cells.codes.min() >= 0:
        used = cells.remove_unused_categories()
        return Categorical(list(used.categories), ordered=used.ordered, descriptors=descriptors), used.codes * 1.0
    cells = list(cells) if hasattr(cells, "categories") else cells
    kinds = {cells.dtype.type} if getattr(cells, "dtype", object) != object else set(map(type, cells))  # noqa: E721
    if descriptors is None and all(issubclass(kind, numbers.Real | Decimal) and kind is not bool for kind in kinds):
        is_whole = all(issubclass(kind, numbers.Integral) for kind in kinds)
        if not (is_whole and max(abs(int(np.min(cells))), abs(int(np.max(cells)))) >= EXACT_FLOATS):
            values = np.asarray(cells, dtype=float)
            for row in np.flatnonzero(~np.isfinite(values))[:1]:
                raise _gap(name, row, values[row])
            low, high = values.min().item(), values.max().item()
            log = suits_log(values)
            return Integer(int(low), int(high), log=log) if is_whole else Real(low, high, log=log), values
    return _read_choices(name, cells.tolist() if hasattr(cells, "tolist") else cells, kinds == {str}, descriptors)


def _read_choices(name: str, cells: list[Any], is_text: bool, descriptors: Any) -> tuple[Dimension, Array]:
    keys = cells if is_text else list(map(identity, cells))
    distinct = dict(zip(keys, cells, strict=True))
    for choice in () if is_text else distinct.values():
        if (isinstance(choice, float) and math.isnan(choice)) or type(choice).__name__ in ("NAType", "NaTType"):
            raise _gap(name, next(row for row, cell in enumerate(cells) if cell is choice), choice)
    order = sorted(distinct, key=lambda key: str(distinct[key]))
    positions = {key: position for position, key in enumerate(order)}
    dimension = Categorical([distinct[key] for key in order], descriptors=descriptors)
    return dimension, np.fromiter(map(positions.__getitem__, keys), float, len(keys))


def _gap(name: str, row: int, value: Any) -> InvalidValue:
    return InvalidValue(f'Candidate {row} has {value} for "{name}". Fill it in, or drop that row or column.')
