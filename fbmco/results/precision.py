"""Format an estimate with no more digits than its uncertainty allows."""

from __future__ import annotations

import math
from typing import Any

from fbmco.trial import shown

_MAX_DIGITS = 10


def rounded(value: float, error: float) -> tuple[str, str]:
    """Format an error to two significant digits, and the value to the same decimal place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.7g}", f"{error:.2g}"
    place = int(f"{error:.1e}".partition("e")[2]) - 1
    value, error = round(value, -place) + 0.0, round(error, -place)
    digits = math.floor(math.log10(abs(value))) - place + 1 if value else 1
    if digits > _MAX_DIGITS:
        return f"{value:.{_MAX_DIGITS}g}", f"{error:.2g}"
    if place <= 4 and max(abs(value), error) >= 1e-4:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    return _scientific(value, digits) if value else "0", _scientific(error, 2)


def with_error(value: Any, error: float | None) -> str:
    """Format a metric or a parameter, with its ± if it has one."""
    if error is None:
        return shown(value)
    return " ± ".join(rounded(value, error)) if isinstance(value, int | float) else f"{shown(value)} ± {error:.2g}"


def _scientific(value: float, digits: int) -> str:
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    return f"{float(mantissa):.{digits}g}e{exponent}"
