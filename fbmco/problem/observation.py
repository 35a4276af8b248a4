"""A value with its standard error."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Observation:
    """A measured value with its standard error, to return or to tell as a result or as one metric.

    It declares that there is noise. An `Estimate` from `integrate` is one too.

    Args:
        value: The value, such as the mean of several readings.
        stderr: Its standard error, in the same units.

    Examples:
        >>> import fbmco as fb
        >>> result = fb.minimize(lambda x: fb.Observation(x[0], stderr=0.02), [(0, 1)], budget=3)
        >>> result.trials[0].stderr
        0.02
    """

    value: float
    stderr: float

    def __float__(self) -> float:
        return float(self.value)
