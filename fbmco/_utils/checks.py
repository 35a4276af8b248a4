"""Checks of arguments, with messages that name the argument and the fix."""

from __future__ import annotations

import difflib
import math
import numbers
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from fbmco.errors import InvalidValue


def is_number(value: object) -> bool:
    """Return whether the value is a finite real number, and not a bool."""
    plain = type(value) in (int, float)  # far quicker than asking the abstract class
    if not (plain or (isinstance(value, numbers.Real) and not isinstance(value, bool))):
        return False
    try:
        return math.isfinite(value)  # type: ignore[arg-type]
    except OverflowError:  # an int beyond any float
        return False


def as_value(value: Any) -> float:
    """Convert a scalar, or an array or tensor of one element, to a float. Every kind of gap becomes NaN."""
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None) or np.ma.is_masked(value):
        return math.nan
    try:
        number = value.item() if hasattr(value, "item") else value
        if not isinstance(number, str | bytes):
            return float(number)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InvalidValue(f"A result must be one number, but is {repr(value)[:200]}.")


def as_array(name: str, value: Any, longest: float) -> Any:
    """Copy a number, list, array, Series or tensor to a read-only float array. Every kind of gap becomes NaN."""
    try:
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
            array = np.ma.asarray(value.to_numpy())
        else:
            array = np.ma.asarray(value.detach().cpu().numpy() if hasattr(value, "detach") else value)
        if pandas and array.dtype == object:
            array = np.ma.asarray(
                np.where(pandas.isna(array.data) | array.mask, np.nan, array.data)
            )  # pd.NA has no float
        has_text = array.dtype == object and any(isinstance(item, str) for item in array.flat)
        if has_text or array.dtype.kind not in "biufO":
            raise TypeError
        if not 0 < array.size <= longest:
            raise InvalidValue(f"{name} has {array.size:,} values, but must have from 1 to {longest:,}.")
        floats = np.array(np.ma.filled(array.astype(float), np.nan))
    except InvalidValue:
        raise
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise InvalidValue(f"{name} must be a real number or an array of them, but is {repr(value)[:200]}.") from None
    floats.flags.writeable = False
    return floats


def check_count(name: str, value: object, least: int = 1, most: float = 1_000_000) -> None:
    """Check a whole number. By default it has a limit, as most counts become the size of an array."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InvalidValue(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if int(value) > most:
        raise InvalidValue(f"{name} is {value:,}, past the limit of {most:,}. Use a smaller number.")


def check_number(name: str, value: float, low: float = -math.inf, high: float = math.inf) -> None:
    if not (is_number(value) and low <= value <= high):
        limits = [f"at {side} {limit:g}" for side, limit in (("least", low), ("most", high)) if math.isfinite(limit)]
        raise InvalidValue(f"{name} must be {', '.join(['a finite number', *limits])}, but is {value!r}.")


def check_option(name: str, value: object, options: Iterable[object]) -> None:
    options = list(options)
    if value not in options:
        raise InvalidValue(f"{name} cannot be {value!r}. {hint(value, options)}")


def check_kind(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise InvalidValue(f"{name} must be an object such as {example}, but is {value!r}.")


def closest_name(name: str, others: Iterable[str]) -> str | None:
    """Return one of the others that may be a misspelling of the name."""
    folded = {other.casefold(): other for other in sorted(others)}
    return next((folded[close] for close in difflib.get_close_matches(name.casefold(), folded, 1, 0.7)), None)


def hint(wrong: object, options: Iterable[object]) -> str:
    """Suggest the closest option, or else list the options."""
    options = list(options)
    close = difflib.get_close_matches(str(wrong), [o for o in options if isinstance(o, str)], n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    more = ", ..." if len(options) > 12 else ""
    return f"Use one of {', '.join(map(repr, options[:12]))}{more}."


def is_rounded(value: float) -> bool:
    """Return whether a value has so few digits that another reading could equal it by chance."""
    return float(f"{value:.4g}") == value
