"""An estimate of an expectation."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from scipy import special

from fbmco._checks import check_number
from fbmco._types import Array


@dataclass(frozen=True)
class Estimate:
    """`value` and its standard error, beside plain Monte Carlo's on the same samples `x` and `y`."""

    value: float
    stderr: float
    plain: float
    plain_stderr: float
    weights: tuple[float, ...]  # α for each fitter, in order
    x: Array = field(repr=False, compare=False)
    y: Array = field(repr=False, compare=False)
    degrees_of_freedom: float = field(default=math.inf, repr=False)  # of `stderr`

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval."""
        return self.interval_at(0.95)

    def interval_at(self, level: float) -> tuple[float, float]:
        check_number("level", level, low=0, high=1)
        half = self.stderr * float(special.stdtrit(min(self.degrees_of_freedom, 1e9), (1 + level) / 2))
        return self.value - half, self.value + half
