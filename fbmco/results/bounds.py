"""Notice an answer that a bound holds back."""

from __future__ import annotations

import numpy as np

from fbmco.space import Candidates, Categorical
from fbmco.strategies import History
from fbmco.strategies.screening import NOISE_GP
from fbmco.surrogates import Posterior
from fbmco.surrogates.fitting import with_fallback
from fbmco.surrogates.warp import typical_height

_STEP = 0.05  # of a range, or one level if that is more
_MIN_SLOPE = 0.05  # over the whole range, as a share of a typical height; less is not worth widening for


def remarks_on_bounds(history: History, row: int) -> list[str]:
    """Name the parameters at whose bounds the answer lies, where the objective is still improving."""
    space, point, own = history.space, history.x[row], history.each_metric()[0]
    numbers = space.numbers(point[None])[0]
    is_free = space.movable & space.active(point[None])[0] & ~space.linear.involved & (space.sizes > 2)
    sides = {
        column: 1 if numbers[column] == scale.low else -1
        for column, (dimension, scale) in enumerate(zip(space.dimensions.values(), space.scales, strict=True))
        if is_free[column] and not isinstance(dimension, Categorical) and numbers[column] in (scale.low, scale.high)
    }
    if (
        not sides
        or isinstance(space, Candidates)
        or history.objectives != 1
        or own.usable.sum() < 5
        or not own.informative
    ):
        return []

    def still_falls(posterior: Posterior, column: int) -> bool:
        x, step = np.tile(point, (3, 1)), max(_STEP, 1 / space.sizes[column])
        x[:, column] += sides[column] * step * np.arange(3)
        (at_bound, first, second), spread = posterior.predict_values(x)
        rise = (4 * first - second - 3 * at_bound) / 2  # the slope at the bound, times the step
        least = max(_MIN_SLOPE * step * typical_height(own.data().y), (first - at_bound) / 2, spread[1] / 2)
        return bool(rise > least)

    held, _, _ = with_fallback(NOISE_GP, own.data(), lambda fitted: [c for c in sides if still_falls(fitted, c)])
    return [
        f'The answer is at the {"lower" if sides[column] > 0 else "upper"} bound of "{space.names[column]}", where the '
        "results are still improving. If it can go further, widen its range with `update_space`."
        for column in held or ()
    ]
