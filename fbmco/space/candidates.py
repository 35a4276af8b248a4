"""A space of listed rows."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from fbmco._utils.checks import hint
from fbmco._utils.types import Array, Indices, Mask, Rng
from fbmco.errors import InfeasibleSpace, InvalidValue
from fbmco.space.column_heuristics import is_counter, suits_log
from fbmco.space.dimensions import EXACT_FLOATS, Categorical, Dimension, Integer, Real, identity
from fbmco.space.space import Space

MAX_CELLS = 50_000_000
_FEW_CHOICES = 50  # among more, a column in which most rows differ holds names
_MAX_CHOICES = 1000  # a model has a column for each
_CHUNK = 65_536  # rows at a time, which bounds the memory


class _IntegerColumn(Integer):
    """A column that happens to hold integers. It accepts a result measured between them."""

    def number(self, value: Any) -> float:
        return float(value) if isinstance(value, float) and math.isfinite(value) else super().number(value)


class Candidates(Space):
    """A search space that is a pool of listed rows, the only points that can be proposed.

    A column of numbers is an ordered parameter, on a log scale if they are spread so. Any other column is categorical.
    One that identifies the rows, such as an ID, is passed to the objective but not modelled.

    Args:
        rows: A list of dicts with the same keys, or a DataFrame. Duplicates are merged.
        descriptors: The descriptors of any categorical column, by its name, as in `Categorical`.

    Raises:
        InvalidValue: If there are no rows or over 50 million cells, a cell is missing or NaN, or the descriptors do not
            fit.

    Examples:
        >>> import fbmco as fb
        >>> stock = fb.Candidates([{"solvent": "THF", "heat": 40}, {"solvent": "DMF", "heat": 90}])
        >>> result = fb.maximize(lambda row: row["heat"], stock, budget=5)
        >>> result.params, result.stop_reason
        ({'solvent': 'DMF', 'heat': 90}, 'exhausted')
    """

    def __init__(self, rows: Any, *, descriptors: Mapping[str, Any] | None = None) -> None:
        if not isinstance(descriptors, Mapping | None):
            raise InvalidValue('descriptors must give a table for each column that has one, as in {"solvent": table}.')
        self._read(_columns(rows), descriptors or {})

    @classmethod
    def of_columns(cls, columns: Mapping[str, Any]) -> Candidates:
        """Build a pool from columns in place of rows.

        Args:
            columns: A list or an array for each parameter, by name, all of one length.

        Returns:
            The pool.

        Raises:
            InvalidValue: If there are no cells or too many, or one is NaN.
        """
        _check_size(max(map(len, columns.values()), default=0), len(columns))
        candidates = cls.__new__(cls)
        candidates._read(columns, {})
        return candidates

    def _read(self, columns: Mapping[str, Any], descriptors: Mapping[str, Any]) -> None:
        for name in descriptors.keys() - columns.keys():
            raise InvalidValue(f'The candidates have no column "{name}" to describe. {hint(name, columns)}')
        read = {name: _read_column(name, cells, descriptors.get(name)) for name, cells in columns.items()}
        self._set_rows({name: pair[0] for name, pair in read.items()}, np.column_stack([p[1] for p in read.values()]))

    @classmethod
    def of_numbers(cls, dimensions: Mapping[str, Dimension], table: Array) -> Candidates:
        """Build a pool from the parts of another.

        Args:
            dimensions: The parameters, by name.
            table: The `numbers` of each row, shape (rows, d).

        Returns:
            The pool.
        """
        candidates = cls.__new__(cls)
        candidates._set_rows(dimensions, table)
        return candidates

    def _set_rows(self, dimensions: Mapping[str, Dimension], table: Array) -> None:
        whole = {n: _IntegerColumn(d.low, d.high, log=d.log) for n, d in dimensions.items() if isinstance(d, Integer)}
        super().__init__({name: whole.get(name, dimension) for name, dimension in dimensions.items()})
        # In an order that depends neither on the given one, nor on how a machine rounds logarithms.
        _, rows = np.unique(_hashes((column + 0.0).view(np.uint64) for column in table.T), return_index=True)
        self.table = table[rows]  # the `numbers` of each row
        self._selected = np.arange(len(rows))  # those that have the fixed values
        self._keys, self._key_rows = np.unique(np.concatenate(list(map(_keys, self._chunks()))), return_index=True)
        is_name = self.unordered & (self.sizes > min(max(len(rows) / 2, _FEW_CHOICES), _MAX_CHOICES))
        for column, name in enumerate(self.names):
            if name in whole and is_counter(name):
                is_name[column] = len(np.unique(self.table[:, column])) == len(rows)
        is_name[list(self.descriptors)] = False
        self.modelled = ~is_name | is_name.all()
        if np.any(self.modelled & self.unordered & (self.sizes > 10 * _MAX_CHOICES)):
            raise InvalidValue(
                f"The candidates have a column of more than {10 * _MAX_CHOICES:,} names, which no model can tell "
                "apart. Give their properties as columns of the rows, and not as descriptors."
            )
        self.unordered = self.unordered & self.modelled
        self._embedding: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Candidates({len(self.table):,} rows of {', '.join(self.names)})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_embedding": None}

    @property
    def count(self) -> int:
        """The number of distinct rows."""
        return len(self._selected)

    @property
    def finite(self) -> bool:
        return True

    @cached_property
    def levels(self) -> Array:
        return np.array([len(np.unique(column)) for column in self.table.T], dtype=float)

    def keeping(self, values: Mapping[str, Iterable[Any]], earlier: Space | None = None) -> Candidates:
        """Add choices that no row has, so that trials which had them still count.

        Args:
            values: The choices to keep, by the name of their parameter.
            earlier: A space with their descriptors. Otherwise they get the median.

        Returns:
            A pool of the same rows.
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
        return self._selecting(super().fix(values), values)

    def limit(self, values: Mapping[str, Sequence[Any]]) -> Candidates:
        return self._selecting(super().limit(values), values)

    def _selecting(self, part: Space, values: Mapping[str, Any]) -> Candidates:
        assert isinstance(part, Candidates)
        for column, held in [*((c, np.array([unit])) for c, unit in part.fixed.items()), *part.among.items()]:
            units = self.scales[column].to_unit(self.table[part._selected, column])
            part._selected = part._selected[np.abs(units[:, None] - held).min(axis=1, initial=1) < 1e-9]
        if not part.count:
            raise InfeasibleSpace(f"No candidate has {dict(values)}.")
        part._embedding = None
        return part

    def feasible(self, x: Array) -> Mask:
        rows = self._rows(x)
        return (rows >= 0) & (np.isin(rows, self._selected) if self.is_restricted else True)

    def numbers(self, x: Array) -> Array:
        """Return each row's exact numbers, which a round trip through the cube would blur."""
        rows = self._rows(x)
        return np.where(rows[:, None] >= 0, self.table[rows], super().numbers(x))

    def points(self, places: Indices | slice = slice(None)) -> Array:
        """Encode rows.

        Args:
            places: Their indices, from 0 to `count`; by default all.

        Returns:
            Their points, shape (n, d).
        """
        return self._scales.coordinates(self.table[self._selected[places]])

    def some(self, most: int, rng: Rng) -> Array:
        """Encode all rows, or a random subset if there are too many.

        Args:
            most: The greatest number of rows.
            rng: The random generator.

        Returns:
            Their points, shape (n, d).
        """
        return self.points() if self.count <= most else self.points(rng.choice(self.count, most, replace=False))

    def near(self, x: Array, each: int = 1) -> Array:
        """Find the nearest rows. Another choice is as far away as the end of a range.

        Args:
            x: Points in the unit cube, shape (n, d).
            each: The number of neighbours of each point.

        Returns:
            The distinct neighbours' points, shape (k, d).
        """
        if self._embedding is None:
            self._embedding = np.vstack(list(map(self._embed, self._chunks())))
        each = min(each, self.count)
        found = []
        for place in self._embed(x):
            # |a - b|² less the constant |b|², as the last column holds -|a|²/2.
            closeness = self._embedding @ np.append(place[:-1], np.float32(1))
            found.append(np.argpartition(-closeness, each - 1)[:each])
        return self.points(np.unique(np.concatenate(found)))

    def _chunks(self) -> Iterator[Array]:
        return (self.points(slice(start, start + _CHUNK)) for start in range(0, self.count, _CHUNK))

    def _embed(self, x: Array) -> np.ndarray:
        """Embed points for distances. Choices lie on a circle, at angles unrelated to their order."""
        angles = np.floor(x[:, self.unordered] * self.sizes[self.unordered]) * math.pi * (3 - math.sqrt(5))
        place = np.hstack([x[:, self.modelled & ~self.unordered] - 0.5, np.cos(angles), np.sin(angles)])
        return np.column_stack([place, -np.sum(place**2, axis=1) / 2]).astype(np.float32)

    def _rows(self, x: Array) -> Indices:
        """Return each point's row, or -1."""
        keys = _keys(x)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._key_rows[places], -1)


def with_descriptors(space: Space, descriptors: Mapping[str, Any]) -> Space:
    """Return the space with these descriptors, by parameter name."""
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
    return space.with_parameters(space.parameters | {name: dimensions[name] for name in descriptors})


def _more_descriptors(dimension: Categorical, more: list[Any], earlier: Dimension | None) -> list[Any] | None:
    if dimension.descriptors is None:
        return None
    known = {}
    if isinstance(earlier, Categorical) and earlier.descriptors is not None:
        known = dict(zip(map(identity, earlier.choices), earlier.table, strict=True))
    median = np.nanmedian(dimension.table, axis=0)
    rows = (known.get(identity(choice), median) for choice in more)
    return [*dimension.table, *(row if len(row) == len(median) else median for row in rows)]


def _keys(x: Array) -> np.ndarray:
    """Hash each point, ignoring rounding error."""
    return _hashes(np.rint(x * 2.0**40).astype(np.int64).view(np.uint64).T)


def _hashes(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Hash each row to 64 bits. Among a million, a collision has odds of 3e-8."""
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
    """Return a column's cells. Categories stay as they are, and dates and durations stay objects."""
    if hasattr(series.dtype, "categories"):
        return series.array
    return list(series) if getattr(series.dtype, "kind", "") in ("m", "M") else series.to_numpy()


def _check_size(rows: int, columns: int) -> None:
    if not rows * columns:
        raise InvalidValue("There are no candidates. Give at least one row, with at least one column.")
    if rows * columns > MAX_CELLS:
        raise InvalidValue(f"The candidates are past the limit of {MAX_CELLS:,} cells. Drop some rows or columns.")


def _read_column(name: str, cells: Any, descriptors: Any) -> tuple[Dimension, Array]:
    """Return a column's parameter, and its number in each row."""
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
                raise _missing(name, row, values[row])
            low, high = values.min().item(), values.max().item()
            log = suits_log(values)
            return Integer(int(low), int(high), log=log) if is_whole else Real(low, high, log=log), values
    return _read_choices(name, cells.tolist() if hasattr(cells, "tolist") else cells, kinds == {str}, descriptors)


def _read_choices(name: str, cells: list[Any], is_text: bool, descriptors: Any) -> tuple[Dimension, Array]:
    keys = cells if is_text else list(map(identity, cells))
    distinct = dict(zip(keys, cells, strict=True))
    for choice in () if is_text else distinct.values():
        if (isinstance(choice, float) and math.isnan(choice)) or type(choice).__name__ in ("NAType", "NaTType"):
            raise _missing(name, next(row for row, cell in enumerate(cells) if cell is choice), choice)
    order = sorted(distinct, key=lambda key: str(distinct[key]))
    positions = {key: position for position, key in enumerate(order)}
    dimension = Categorical([distinct[key] for key in order], descriptors=descriptors)
    return dimension, np.fromiter(map(positions.__getitem__, keys), float, len(keys))


def _missing(name: str, row: int, value: Any) -> InvalidValue:
    return InvalidValue(f'Candidate {row} has {value} for "{name}". Fill it in, or drop that row or column.')
