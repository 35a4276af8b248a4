"""Heuristics for a numeric column: is it a row counter, and does it suit a log scale?"""

from __future__ import annotations

import re

import numpy as np

from fbmco._utils.types import Array

_COUNTER = re.compile(
    r"unnamed: \d+|(?:(?:run|row|trial|exp\.?|experiment|sample|entry|test)[ _]?)?(?:id|no\.?|nr\.?|number|index|#)?"
    r"|.*[ _](?:id|no\.|#)"
)


def is_counter(heading: str) -> bool:
    return bool(_COUNTER.fullmatch(" ".join(heading.casefold().split())))


def suits_log(values: Array) -> bool:
    """Detect values that span over a decade and a half, and are more even on a log scale."""
    levels = np.unique(values)
    if len(levels) < 3 or levels[0] <= 0 or levels[-1] < 30 * levels[0]:
        return False
    return _unevenness(np.log(levels)) < _unevenness(levels)


def _unevenness(levels: Array) -> float:
    return float(np.abs((levels - levels[0]) / (levels[-1] - levels[0]) - np.linspace(0, 1, len(levels))).mean())
