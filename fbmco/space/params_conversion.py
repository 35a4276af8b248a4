"""Params as people hold them: in dicts, sequences, arrays, named tuples, and pandas' rows and tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.space.dimensions import Categorical, Dimension
from fbmco.space.nesting import Nesting


class Named(Protocol):
    """The attributes of a space that this module needs."""

    names: tuple[str, ...]
    dimensions: dict[str, Dimension]
    takes_array: bool
    nesting: Nesting


def as_params(space: Named, given: Any) -> Params:
    """Return values by name, unchecked. NaN or None from a table means that the parameter is absent."""
    params = {}
    for name, value in _by_name(space, given).items():
        dimension = space.dimensions.get(name)
        if isinstance(dimension, Categorical):
            gaps = [choice for choice in dimension.choices if _is_missing(choice)] if _is_missing(value) else []
            if gaps:  # pandas turns a choice of None into NaN
                params[name] = next((choice for choice in gaps if type(choice) is type(value)), gaps[0])
                continue
        elif getattr(value, "ndim", None) == 0:
            value = value.item()
        if not (dimension and dimension.when and _is_missing(value)):
            params[name] = value
    return params


def as_rows(space: Named, given: Any) -> Iterable[Any]:
    """Return the params in a collection of them, or in one mapping or labelled row."""
    if hasattr(given, "columns"):
        # Column by column, as a row of a DataFrame would turn its integers into floats.
        labels = _own_labels(space, given.columns)
        columns = [_na_to_none(given[label]) for label in labels.values()]
        return [dict(zip(labels, row, strict=True)) for row in zip(*columns, strict=True)]
    return [given] if isinstance(given, Mapping) or _is_series(given) else given


def _by_name(space: Named, given: Any) -> Mapping[str, Any]:
    if isinstance(given, Mapping):
        return space.nesting.flat(given)
    if hasattr(given, "columns") and len(given) == 1:
        (only,) = as_rows(space, given)
        return only
    if _is_series(given):
        values = dict(zip(given.index, _na_to_none(given), strict=True))
        return {name: values[label] for name, label in _own_labels(space, given.index).items()}
    if set(getattr(given, "_fields", ())) >= set(space.names):
        return {name: getattr(given, name) for name in space.names}
    values = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(values, str) or not isinstance(values, Sequence) or len(values) != len(space.names):
        raise InvalidValue(f"Expected a value for each of {list(space.names)}, but got {given!r}.")
    return dict(zip(space.names, values, strict=True))


def _own_labels(space: Named, labels: Iterable[Any]) -> dict[str, Any]:
    """Return each parameter's label, ignoring others such as the result's."""
    labels = list(labels)
    if named := [name for name in space.names if name in labels]:
        return dict(zip(named, named, strict=True))
    # Only where there are no names to go by can the order be trusted.
    if len(labels) == len(space.names) and (space.takes_array or not any(isinstance(label, str) for label in labels)):
        return dict(zip(space.names, labels, strict=True))
    raise InvalidValue(f"Expected the labels {list(space.names)}, but got {labels}.")


def _is_series(given: Any) -> bool:
    return hasattr(given, "isna") and hasattr(given, "index") and not hasattr(given, "columns")


def _na_to_none(series: Any) -> list[Any]:
    values = list(series)
    if not hasattr(series, "isna"):
        return values
    return [None if missing else value for value, missing in zip(values, series.isna(), strict=True)]


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))
