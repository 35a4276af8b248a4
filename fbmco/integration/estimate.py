"""An estimate of an expectation."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from scipy import special

from fbmco._utils.checks import check_number
from fbmco._utils.types import Array


@dataclass(frozen=True)
class Estimate:
    """An estimated `value` and its standard error, beside plain Monte Carlo's on the same samples `x` and `y`."""

    value: float
    stderr: float
    plain: float
    plain_stderr: float
    weights: tuple[float, ...]  # α for each fitter, in order
    x: Array = field(repr=False, compare=False)
    y: Array = field(repr=False, compare=False)
    degrees_of_freedom: float = field(default=math.inf, repr=False)  # of `stderr`
    skewness: float = field(default=0.0, repr=False)  # of `value`, over repeated samples

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval. It reaches further on the side of a long tail."""
        return self.interval_at(0.95)

    def interval_at(self, level: float) -> tuple[float, float]:
        check_number("level", level, low=0, high=1)
        quantile = (1 + level) / 2
        half_width = float(special.stdtrit(min(self.degrees_of_freedom, 1e9), quantile))
        # The Cornish-Fisher term of a studentised mean, skewness · (2z² + 1) / 6. A sample's skewness is too
        # noisy to shorten the other side by.
        skew_term = self.skewness * (2 * float(special.ndtri(quantile)) ** 2 + 1) / 6 if self.skewness else 0.0
        below = half_width + max(-skew_term, 0.0)
        above = half_width + max(skew_term, 0.0)
        return self.value - below * self.stderr, self.value + above * self.stderr
