"""The range and the scale that suit a column of numbers."""

from __future__ import annotations

import numpy as np

from fbmco._types import Array


def suits_log(values: Array) -> bool:
    """Whether they span more than a decade and a half, and lie more evenly by their logarithms."""
    levels = np.unique(values)
    if len(levels) < 3 or levels[0] <= 0 or levels[-1] < 30 * levels[0]:
        return False
    return _unevenness(np.log(levels)) < _unevenness(levels)


def _unevenness(levels: Array) -> float:
    return float(np.abs((levels - levels[0]) / (levels[-1] - levels[0]) - np.linspace(0, 1, len(levels))).mean())
