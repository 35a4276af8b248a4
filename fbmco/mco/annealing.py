"""Annealing schedules for the inverse temperature β of a Boltzmann target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from fbmco._utils.checks import check_count, check_number
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue


@dataclass(frozen=True)
class Geometric:
    """An annealing schedule for `ImmediateSampling`: the inverse temperature β changes by a constant factor.

    Args:
        factor: What β is multiplied by in each generation; above 1 it cools.
        start: The first β, in the inverse of the objective's units. By default it suits the spread of the values.

    Raises:
        InvalidValue: If an argument is not positive.
    """

    factor: float
    start: float | None = None

    def __post_init__(self) -> None:
        check_number("factor", self.factor, low=1e-6)
        if self.start is not None:
            check_number("start", self.start, low=1e-300)

    def update(self, beta: float, validate: Callable[[Array], Array]) -> float:
        """Advance by one generation.

        Args:
            beta: The last β.
            validate: Unused; it is there for `CrossValidated`.

        Returns:
            The next β.
        """
        return beta * self.factor


@dataclass(frozen=True)
class CrossValidated:
    """An annealing schedule for `ImmediateSampling`: the inverse temperature β is chosen by cross-validation.

    It takes the β whose search distribution has the least held-out expected value, as in Algorithm 2 of Wolpert and
    Rajnarayan (2007).

    Args:
        low: The least β to try, as a multiple of the last.
        high: The greatest, likewise.
        candidates: How many values to try in that interval, at least 3.
        extensions: How often the interval may move, until a parabola through their scores is convex.
        start: The β to begin from, in the inverse of the objective's units. By default it suits the spread of the
            values.

    Raises:
        InvalidValue: If an argument is outside its range, or `low` is not below `high`.
    """

    low: float = 0.5
    high: float = 2.0
    _: KW_ONLY
    candidates: int = 5
    extensions: int = 1
    start: float | None = None

    def __post_init__(self) -> None:
        check_number("low", self.low, low=1e-6)
        check_number("high", self.high)
        if self.low >= self.high:
            raise InvalidValue(f"low ({self.low}) must be below high ({self.high}).")
        check_count("candidates", self.candidates, least=3)
        check_count("extensions", self.extensions, least=0)
        if self.start is not None:
            check_number("start", self.start, low=1e-300)

    def update(self, beta: float, validate: Callable[[Array], Array]) -> float:
        """Advance by one generation.

        Args:
            beta: The last β.
            validate: A function that gives the held-out score of each of an array of β. Lower is better.

        Returns:
            The next β.
        """
        factors = np.linspace(self.low, self.high, self.candidates)
        for _ in range(self.extensions + 1):
            scores = validate(beta * factors)
            if np.ptp(scores) <= 1e-9 * np.abs(scores).max():
                break
            scores = (scores - scores.min()) / np.ptp(scores)
            curvature, slope, _ = np.polyfit(factors, scores, 2)
            if curvature > 0:
                return beta * float(np.clip(-slope / (2 * curvature), self.low, self.high))
            beta *= self.high if np.polyfit(factors, scores, 1)[0] < 0 else self.low
        return beta


def natural_beta(values: Array, count: int, dim: int) -> float:
    """Return the β at which the best `count` values would be typical.

    In a quadratic bowl, Boltzmann samples lie on average d / 2β above the bottom.
    """
    heights = np.sort(values[np.isfinite(values)])
    heights = heights[heights > heights[0]] - heights[0] if len(heights) else heights
    return max(dim, 1) / (2 * float(heights[:count].mean())) if len(heights) else 1.0
