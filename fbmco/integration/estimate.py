"""An estimate of an expectation."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from scipy import special

from fbmco._utils.checks import check_number
from fbmco._utils.types import Array
from fbmco.problem import Observation


@dataclass(frozen=True)
class Estimate(Observation):
    """An estimate of an expectation, beside plain Monte Carlo's on the same samples.

    Attributes:
        value: The estimated mean.
        stderr: Its standard error. Quote `interval` rather than twice this.
        plain: The plain Monte Carlo average, importance-weighted if there was a proposal.
        plain_stderr: Its standard error.
        weights: The coefficient α of each fitter's control variate, in order.
        x: The samples, shape (n, d).
        y: The function's values there, shape (n,).
        degrees_of_freedom: Those of `stderr`, for the interval's t distribution.
        skewness: The skewness of `value` over repeated samples, which lengthens one side of the interval.
        unseen: How far a region that no sample has touched may move the mean. The interval reaches at least so far.
    """

    value: float
    stderr: float
    plain: float
    plain_stderr: float
    weights: tuple[float, ...]
    x: Array = field(repr=False, compare=False)
    y: Array = field(repr=False, compare=False)
    degrees_of_freedom: float = field(default=math.inf, repr=False)
    skewness: float = field(default=0.0, repr=False)
    unseen: float = field(default=0.0, repr=False)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval. It reaches further on the side of a long tail."""
        return self.interval_at(0.95)

    def interval_at(self, level: float) -> tuple[float, float]:
        """Compute a confidence interval for the mean.

        Args:
            level: The confidence level, such as 0.9. Levels far above 0.95 are rough.

        Returns:
            The lower and the upper end.

        Raises:
            InvalidValue: If `level` is not from 0 to 1.
        """
        check_number("level", level, low=0, high=1)
        quantile = (1 + level) / 2
        half_width = float(special.stdtrit(min(self.degrees_of_freedom, 1e9), quantile))
        # The Cornish-Fisher term of a studentised mean, skewness · (2z² + 1) / 6. A sample's skewness is too
        # noisy to shorten the other side by.
        skew_term = self.skewness * (2 * float(special.ndtri(quantile)) ** 2 + 1) / 6 if self.skewness else 0.0
        below = half_width + max(-skew_term, 0.0)
        above = half_width + max(skew_term, 0.0)
        # Such a region is missed with probability exp(-n · its chance), so the chance grows with the level's logarithm.
        least = self.unseen * math.log(max(1 - level, 1e-300)) / math.log(0.05)
        return self.value - max(below * self.stderr, least), self.value + max(above * self.stderr, least)
