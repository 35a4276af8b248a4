"""An uncertain input: one that is set in each evaluation, but is random in service."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy import special

from fbmco._utils.checks import is_number
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.space.dimensions import Categorical, Dimension, Integer, Real, identity
from fbmco.space.distribution import Distribution

_MAX_VALUES = 1_000_000
_ENDS = 2.6  # normal scores of the values that span a model's unit interval
_WIDEST = 5.0  # interquartile ranges on each side, so that a heavy tail does not squeeze the rest
_SKEW = 5.0  # of the upper half of the span over the lower, from which a positive input is modelled by its logarithm


@dataclass(frozen=True)
class Uncertain:
    """An input that the objective is given like a parameter, but that is random in service, such as a load.

    The search sets it in each trial. The answer is a design, the other parameters, judged over this input's
    distribution. Inputs are independent of each other.

    Args:
        distribution: One from `scipy.stats` with its arguments, such as `norm(0, 1)`, `Normal()` or `poisson(3)`. Or a
            list of equally likely values, such as measurements or names, in which a value may repeat.

    Examples:
        >>> import fbmco as fb
        >>> loop = fb.BOLoop({"depth": fb.Real(1, 3), "soil": fb.Uncertain(["clay", "clay", "sand"])})
        >>> loop.ask().params["soil"] in ("clay", "sand")
        True
    """

    distribution: Any

    def __post_init__(self) -> None:
        given = self.distribution.tolist() if hasattr(self.distribution, "tolist") else self.distribution
        if isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping | set | frozenset):
            listed = tuple(value for _, value in zip(range(_MAX_VALUES + 1), given, strict=False))
            object.__setattr__(self, "distribution", listed)

    @cached_property
    def dimension(self) -> Dimension:
        """The parameter that gives a model its coordinate. A rare draw lies beyond its bounds."""
        if self._sorted is None:
            return Categorical(list({identity(value): value for value in self.distribution}.values()))
        ends = self.numbers(np.array([-_ENDS, -0.6745, 0, 0.6745, _ENDS, -7, 7])).tolist()
        low, first, median, third, high = ends[:5]
        if low > 0 and high - median > _SKEW * (median - low) > 0:
            is_log = True
        else:
            is_log, reach = False, _WIDEST * (third - first) or np.inf
            low, high = max(low, median - reach), min(high, median + reach)
        low, high = (low, high) if low < high else ends[5:]  # nearly always one value
        if self._is_whole:
            return Integer(round(low), round(high), log=is_log)
        return Real(float(f"{low:.12g}"), float(f"{high:.12g}"), log=is_log)

    def numbers(self, scores: Array) -> Array:
        """Turn standard normal draws into draws of this input.

        Args:
            scores: The draws, of any shape.

        Returns:
            The input's values, of the same shape; for names, their positions among the distinct ones.
        """
        ordered = self._positions if self._sorted is None else self._sorted
        if isinstance(ordered, Distribution):
            return ordered.at(scores)
        return ordered[np.minimum(special.ndtr(scores) * len(ordered), len(ordered) - 1).astype(int)]

    @property
    def has_mean(self) -> bool:
        """Whether its distribution has a finite mean."""
        return not isinstance(self._sorted, Distribution) or self._sorted.has_mean

    @cached_property
    def _sorted(self) -> Distribution | Array | None:
        """What gives the quantiles, or None if the values have no order."""
        if not isinstance(values := self.distribution, tuple):
            return Distribution(values)
        if not 0 < len(values) <= _MAX_VALUES:
            raise InvalidValue(f"it needs from 1 to {_MAX_VALUES:,} values.")
        if any(value is not None and value != value for value in values):
            raise InvalidValue("some of its values are missing (NaN). Leave those out.")
        is_numeric = all(is_number(value) and not isinstance(value, bool) for value in values)
        return np.sort(np.array(values, dtype=float)) if is_numeric else None

    @cached_property
    def _positions(self) -> Array:
        return np.sort(np.array(list(map(self.dimension.number, self.distribution)), dtype=float))

    @property
    def _is_whole(self) -> bool:
        if isinstance(self.distribution, tuple):
            return all(isinstance(value, Integral) for value in self.distribution)
        numbers = self.numbers(np.linspace(-3, 3, 20))
        return bool(np.all((numbers % 1 == 0) & (np.abs(numbers) < 1e12)))
