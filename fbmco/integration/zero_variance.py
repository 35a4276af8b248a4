"""Confidence bounds for samples that all have the same value, as when a rare event never occurred."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from fbmco._utils.checks import check_number
from fbmco._utils.types import Array
from fbmco.errors import NoHitsWarning
from fbmco.integration.estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class Bound(Estimate):
    """An estimate of a probability, whose interval bounds the chance of the outcome that no sample had."""

    common: float  # the value of every sample
    ratios: Array = field(repr=False, compare=False)  # the samples' importance ratios

    def interval_at(self, level: float) -> tuple[float, float]:
        check_number("level", level, low=0, high=1)
        # Clopper and Pearson's bound: n draws all miss a chance p with probability (1 - p)ⁿ.
        chance = 1 - ((1 - level) / 2) ** (1 / len(self.y))
        # A proposal's chances count for more where it is thin, and it may have left much of the distribution out.
        left_out = max(1 - self.ratios.mean(), 0.0)
        chance = float(min(chance * self.ratios.max() + left_out, 1.0))
        low, high = (self.common + chance * (limit - self.common) for limit in (0, 1))
        return min(low, self.value), max(high, self.value)


def bounded_if_constant(estimate: Estimate, ratios: Array, is_event: bool) -> Estimate:
    """Return the estimate as it is, unless its samples have no variance to take an error from."""
    counted = estimate.y[ratios > 0]
    if len(counted) and np.ptp(counted):
        return estimate
    common = float(counted[0]) if len(counted) else 0.0
    consequence = "only a bound" if is_event else "unbounded, as nothing shows how large another value could be"
    warnings.warn(
        f"f is {common:g} at all {len(counted)} samples, so the interval is {consequence}. Use more samples, or a "
        "proposal= under which other values are common." + " For a probability, return bools." * (not is_event),
        NoHitsWarning,
        stacklevel=3,
    )
    if not is_event:
        return replace(estimate, stderr=math.inf)
    bound = Bound(**vars(estimate), common=common, ratios=ratios)
    low, high = bound.interval
    return replace(bound, stderr=max(high - bound.value, bound.value - low) / 1.96)
