"""Logarithms of a normal distribution's integrals, which keep a useful slope where the integrals underflow."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from fbmco._utils.types import Array


def log_expected_improvement(gap: Array, std: Array) -> Array:
    """Return log E[max(N(gap, std²), 0)].

    With z = gap / std the expectation is std φ(z) (1 + z Φ(z)/φ(z)), and the ratio is a scaled
    complementary error function (Ament et al., 2023). Far out, the bracket tends to 1/z².
    """
    z = np.minimum(gap / std, 30.0)
    bracket = 1 + z * math.sqrt(math.pi / 2) * special.erfcx(-z / math.sqrt(2))
    bracket = np.where(z < -1e3, 1 / np.maximum(z * z, 1), bracket)
    # Beyond z = 30 improvement is certain and equals the gap.
    return np.log(np.maximum(std, gap / 30) * bracket) - z * z / 2 - math.log(2 * math.pi) / 2


def log_probability_between(lower: Array, upper: Array, mean: Array, std: Array) -> Array:
    """Return log P(lower ≤ N(mean, std²) ≤ upper), mirrored into the lower tail, where Φ is precise."""
    start = (lower - mean) / std
    end = (upper - mean) / std
    return log_difference(special.log_ndtr(np.minimum(end, -start)), special.log_ndtr(np.minimum(start, -end)))


def log_difference(larger: Array, smaller: Array) -> Array:
    """Return log(exp(larger) - exp(smaller)), which stays finite where rounding has made the two equal."""
    return larger + np.log(-np.expm1(np.minimum(smaller - larger, -1e-16)))
