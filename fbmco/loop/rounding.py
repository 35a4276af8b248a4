"""Round proposals to the digits that matter, for someone who sets them by hand."""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Params
from fbmco.space import Candidates
from fbmco.space.sampling import contains, is_new
from fbmco.strategies import History

_COARSEST = 0.005  # of a range
_OF_THE_GAP = 0.2  # to the nearest trial, so that a search can still close in


def rounded(params: Params, history: History) -> Params:
    """Round the params, unless every rounding breaks a constraint or repeats a trial."""
    space = history.space
    point = space.encode([params])
    gap = np.abs(history.x - point).max(axis=1).min(initial=np.inf)
    if isinstance(space, Candidates) or gap == 0:
        return params
    for share in min(_COARSEST, _OF_THE_GAP * gap) / np.array([1, 10, 100]):
        tidy = dict(params)
        digits = {}
        for column in np.flatnonzero(space.continuous & space.movable & space.active(point)[0]):
            name, scale = space.names[column], space.scales[column]
            start, end = scale.edges
            unit = share * (end - start) * (params[name] if scale.log else 1)
            digits[name] = -math.floor(math.log10(max(unit, 1e-300)))
            tidy[name] = min(max(round(params[name], digits[name]), scale.low), scale.high) + 0.0
        if space.linear.equalities.any():  # one parameter is solved for, and has the digits of the others
            (solved,) = space.decode(space.snap(space.encode([tidy])))
            tidy |= {name: float(f"{solved[name]:.12g}") for name in digits}
        x = space.encode([tidy])
        if contains(space, x) and space.allows([tidy])[0] and is_new(x, history.seen)[0]:
            return tidy
    return params
