"""SciPy's minimisers for small problems that are solved thousands of times, and only roughly."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from fbmco._utils.types import Array


def lbfgsb(
    loss: Callable[[Array], tuple[float, Array]],
    start: Array,
    bounds: Array,
    *,
    first_step: float,
    tolerance: float,
    iterations: int,
) -> tuple[float, Array]:
    """Return L-BFGS-B's minimum and minimiser. It stops once two iterations gain less than `tolerance`.

    Within bounds, L-BFGS-B's first trial step is the whole gradient, which tends to land in a corner
    and waste a line search. So the loss is scaled to make that step `first_step` long.
    """
    first = loss(start)
    blocked = np.where(first[1] > 0, start <= bounds[:, 0], start >= bounds[:, 1])
    gradient_norm = float(np.linalg.norm(first[1][~blocked]))
    if not 0 < gradient_norm < np.inf:
        return first[0], start
    scale = first_step / gradient_norm
    losses = [first[0]]

    def scaled(vector: Array) -> tuple[float, Array]:
        value, gradient = first if (vector == start).all() else loss(vector)
        return scale * value, scale * gradient

    def check(intermediate_result: optimize.OptimizeResult) -> None:
        losses.append(intermediate_result.fun / scale)
        if len(losses) > 2 and losses[-3] - losses[-1] < tolerance:
            raise StopIteration

    found = optimize.minimize(
        scaled,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=check,
        options={"maxiter": iterations, "maxfun": 2 * iterations, "maxls": 10, "ftol": 0, "gtol": 0},
    )
    return found.fun / scale, found.x


def slsqp(loss: Callable[[Array], Any], start: Array, iterations: int, **problem: Any) -> Array:
    """Return SLSQP's minimiser, without SciPy's warning about clipping a rounding error to the bounds."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        return optimize.minimize(loss, start, method="SLSQP", options={"maxiter": iterations}, **problem).x
