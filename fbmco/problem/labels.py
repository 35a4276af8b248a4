"""Pair labelled values, such as a pandas Series or DataFrame, with those of a target, by their labels."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fbmco._utils.types import Array
from fbmco.errors import InvalidValue

Labels = Sequence[Sequence[str]]
"""The labels along each axis, as text so that they can be stored. Unlabelled data have no axes."""


def labels_of(value: Any) -> Labels:
    """Read the labels of a pandas object, an xarray DataArray, or a table with named columns such as Polars's."""
    axes: Iterable[Iterable[Any]] = []
    if hasattr(value, "iloc"):
        axes = value.axes
    elif hasattr(value, "get_index"):
        axes = map(value.get_index, value.dims)
    elif hasattr(value, "columns"):
        axes = [range(len(value)), getattr(value, "column_names", value.columns)]
    return [[_text(label) for label in axis] for axis in axes]


def aligned(name: str, array: Array, labels: Labels, target: Labels) -> Array:
    """Return the array's values for the target's labels, in their order. Axes of length 1 pair with nothing."""
    axes = [axis for axis, own in enumerate(labels) if len(own) > 1]
    wanted = [each for each in target if len(each) > 1]
    if len(axes) != len(wanted):
        return array  # unlabelled, or of a shape that the caller refuses
    pairs = list(zip([labels[axis] for axis in axes], wanted, strict=True))
    if len(pairs) == 2 and _is_transposed(labels, target):
        return aligned(name, array.T, labels[::-1], target)
    for axis, (own, theirs) in zip(axes, pairs, strict=True):
        array = array.take(_positions(name, own, theirs), axis)
    return array


def aligned_scale(scale: Array, labels: Labels, target: Labels) -> Array:
    """Align a scale. A Series beside a table has a value for each column or, if its labels say so, for each row."""
    if (len(labels), len(target)) != (1, 2):
        return aligned("scale", scale, labels, target)
    rows, columns = target
    if set(rows) <= set(labels[0]) and not set(columns) <= set(labels[0]):
        return aligned("scale", scale, labels, [rows])[:, None]
    return aligned("scale", scale, labels, [columns])


def have_moved(old: Labels, new: Labels) -> bool:
    """Return whether the new labels put some of the old ones in other places."""
    for before, after in zip(old, new, strict=False):
        shared = set(before) & set(after)
        if any(one != other and {one, other} & shared for one, other in zip(before, after, strict=False)):
            return True
    return len(old) == len(new) == 2 and _is_transposed(new, old)


def _positions(name: str, own: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return where each wanted label is among one's own. The default index 0, 1, 2, ... pairs by position."""
    is_shuffled = own != wanted and sorted(own) == sorted(wanted)
    if own == wanted or (not is_shuffled and (_is_default(own) or _is_default(wanted))):
        return list(range(len(own)))
    places = {label: place for place, label in enumerate(own)}
    if missing := [label for label in wanted if label not in places]:
        fault = f"lacks the target's label {missing[0]!r}, and has {', '.join(map(repr, own[:5]))}"
        fault += ", ..." * (len(own) > 5)
    elif len(places) < len(own):
        fault = "has repeated labels, in another order than the target's"
    elif _is_default(own):  # as when the target's table was sorted, and the result was made from its columns
        fault = "has the index 0, 1, 2, ..., which the target has in another order, so it could be meant by position"
    else:
        return [places[label] for label in wanted]
    raise InvalidValue(f"{name} {fault}. Give it the target's labels, or use .to_numpy() to pair by position.")


def _is_transposed(labels: Labels, target: Labels) -> bool:
    return any(
        set(own) == set(other) != set(same) and not _is_default(other)
        for own, same, other in zip(labels, target, target[::-1], strict=True)
    )


def _is_default(labels: Sequence[str]) -> bool:
    return all(label == str(place) for place, label in enumerate(labels))


def _text(label: Any) -> str:
    """Spell a label so that 2 is 2.0, and 0.1 * 3 is 0.3."""
    if isinstance(label, tuple):
        return f"({', '.join(map(_text, label))})"
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral):
        return np.format_float_positional(float(label) + 0.0, 14, fractional=False, trim="-")
    return str(label)
