"""Round proposals to the digits that matter, for someone who sets them by hand."""

from __future__ import annotations

import math
from decimal import Decimal

import numpy as np

from fbmco._utils.types import Params
from fbmco.space import Candidates
from fbmco.space.sampling import contains, is_new
from fbmco.strategies import History
from fbmco.tables.column_types import last_digit

_COARSEST = 0.005  # of a range
_COARSEST_TYPED = 0.25  # of a range; results at 0, 1 and 2 do not say that only whole numbers can be set
_MIN_TYPED = 3  # distinct values
_OF_THE_GAP = 0.2  # to the nearest trial, so that a search can still close in


def rounded(params: Params, history: History) -> Params:
    """Round the params, unless every rounding breaks a constraint or repeats a trial.

    They get no more decimals than the user's own results have, until only finer ones make a new point.
    """
    space = history.space
    point = space.encode([params])
    gap = np.abs(history.x - point).max(axis=1).min(initial=np.inf)
    if isinstance(space, Candidates) or gap == 0:
        return params
    columns = np.flatnonzero(space.continuous & space.movable & space.active(point)[0]).tolist()
    typed = _typed_digits(history, columns)
    first = min(_COARSEST, _OF_THE_GAP * gap)
    for share, most in [(first, typed), (first, {}), (first / 10, {}), (first / 100, {})]:
        tidy = dict(params)
        digits = {}
        for column in columns:
            name, scale = space.names[column], space.scales[column]
            start, end = scale.edges
            width = (end - start) * (params[name] if scale.log else 1)
            digits[name] = _digits_for(share * width)
            if name in most:
                digits[name] = min(digits[name], max(most[name], _digits_for(_COARSEST_TYPED * width)))
            tidy[name] = min(max(round(params[name], digits[name]), scale.low), scale.high) + 0.0
        if space.linear.equalities.any():  # one parameter is solved for, and has the digits of the others
            (solved,) = space.decode(space.snap(space.encode([tidy])))
            tidy |= {name: float(f"{solved[name]:.12g}") for name in digits}
        x = space.encode([tidy])
        if contains(space, x) and space.allows([tidy])[0] and is_new(x, history.seen)[0]:
            return tidy
    return params


def _digits_for(unit: float) -> int:
    return -math.floor(math.log10(max(unit, 1e-300)))


def _typed_digits(history: History, columns: list[int]) -> dict[str, int]:
    """Return the number of decimals in each parameter's told values, if there are enough to show it."""
    space = history.space
    told = history.x[np.array([role == "told" for role in history.roles], dtype=bool) & ~history.ignored]
    numbers, is_within = space.numbers(told), space.active(told) & (told >= 0) & (told <= 1)
    digits = {}
    for column in columns:
        values = np.unique(numbers[is_within[:, column], column]).tolist()
        if len(values) >= _MIN_TYPED:
            digits[space.names[column]] = max(-last_digit([Decimal(repr(value)) for value in values]), 0)
    return digits
