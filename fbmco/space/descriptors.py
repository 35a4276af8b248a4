"""Tables of the choices' properties, and the distances between choices that they give."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fbmco._utils.types import Array
from fbmco.errors import InvalidValue

MAX_DESCRIPTORS = 20_000_000  # numbers in one table
_MAX_AXES = 24  # which bounds a model's cost; further ones hardly move a distance


def in_order(choices: Sequence[Any], given: Any) -> Any:
    """Return a row for each choice, or None. Anything but a table is left for `as_table` to refuse."""
    if hasattr(given, "columns"):
        cells = given.astype(object).to_numpy(copy=True)
        cells[given.isna().to_numpy()] = None
        labels = list(given.index)
        by_label: dict[Any, Any] = {}
        for label, row in zip(labels, cells.tolist(), strict=True):
            if label in choices and by_label.setdefault(label, row) != row:
                raise InvalidValue(f"The descriptors have two different rows for {label!r}. Remove one.")
        given = by_label
    if hasattr(given, "keys"):
        given = [given.get(choice) if is_hashable(choice) else None for choice in choices]
    elif isinstance(given, str) or not isinstance(given, Iterable):
        return given
    rows = list(given)
    names = list(dict.fromkeys(name for row in rows if hasattr(row, "keys") for name in list(row.keys())))
    return tuple(None if row is None else tuple(map(_cell, _as_row(row, names))) for row in rows)


def as_table(choices: Sequence[Any], rows: Any) -> Array:
    """Return numbers, (choices, descriptors), NaN where missing. Columns without numbers are dropped."""
    if not isinstance(rows, tuple) or len(rows) != len(choices):
        raise InvalidValue(
            'descriptors must give numbers for each choice, as in {"THF": [7.6, 66.0]}, or be a DataFrame whose index '
            f"is the choices, but are {repr(rows)[:80]}."
        )
    width = max(len(row or ()) for row in rows)
    if width * len(rows) > MAX_DESCRIPTORS:
        raise InvalidValue(f"the descriptors are past the limit of {MAX_DESCRIPTORS:,} numbers. Drop some columns.")
    for choice, row in zip(choices, rows, strict=True):
        if not any(isinstance(cell, float) for cell in row or ()):
            raise InvalidValue(f"the choice {choice!r} has no descriptors. Give it a row of numbers, under that name.")
        if len(row) != width:
            raise InvalidValue(f"the choice {choice!r} has {len(row)} descriptors, and another {width}. Fill with NaN.")
    table = np.array([[cell if isinstance(cell, float) else math.nan for cell in row] for row in rows])
    has_numbers = ~np.isnan(table).all(axis=0)
    for row, column in np.argwhere(np.isnan(table) & has_numbers).tolist():
        if rows[row][column] is not None:
            raise InvalidValue(f"the choice {choices[row]!r} has the descriptor {rows[row][column]!r}. Use a number.")
    return table[:, has_numbers]


def embedded(table: Array) -> Array:
    """Embed the choices by PCA of their descriptors, (choices, few), at typical distances of 1.

    Each descriptor counts alike whatever its units, and once however often it is repeated.
    """
    table = table / np.maximum(np.nanmax(np.abs(table), axis=0), np.finfo(float).tiny)
    table = np.where(np.isnan(table), np.nanmedian(table, axis=0), table)
    table = table[:, np.ptp(table, axis=0) > 1e-12]
    if not table.size:
        return table
    standard = np.unique(np.round((table - table.mean(axis=0)) / table.std(axis=0), 9), axis=1)
    directions, lengths, _ = np.linalg.svd(standard, full_matrices=False)
    points = (directions * lengths)[:, lengths > 1e-6 * lengths[0]][:, :_MAX_AXES]
    return points / math.sqrt(2 * np.sum(points**2) / (len(points) - 1))


def _as_row(row: Any, names: list[Any]) -> Iterable[Any]:
    if hasattr(row, "keys"):
        return [row.get(name) for name in names]
    row = row.tolist() if hasattr(row, "tolist") else row
    return row if isinstance(row, Iterable) and not isinstance(row, str) else [row]


def _cell(cell: Any) -> Any:
    """Return a finite float, None if missing, or else the cell unchanged."""
    with suppress(ValueError):
        cell = float(cell) if isinstance(cell, str) else cell
    if isinstance(cell, numbers.Real | np.bool_):
        return float(cell) if abs(float(cell)) < math.inf else None
    return cell


def is_hashable(choice: Any) -> bool:
    try:
        hash(choice)
    except TypeError:
        return False
    return True
