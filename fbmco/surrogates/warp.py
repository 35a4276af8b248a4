"""The invertible map from the objective's units to a model's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fbmco._types import Array

Bend = Literal["log", "square"]


@dataclass(frozen=True)
class Warp:
    """A standardised function of `height = (y - low) / scale` that is linear below the knee and bends above it.

    The "log" bend, `log(1 + height / knee)`, keeps a few terrible values from drowning the differences among
    good ones. The "square" bend, `(knee + height)²`, turns a cone whose tip is a knee below `low` into a bowl.
    An infinite knee is linear throughout, and the default arguments change nothing.
    """

    low: float = 0.0
    scale: float = 1.0
    knee: float = math.inf
    centre: float = 0.0
    spread: float = 1.0
    bend: Bend = "log"

    @classmethod
    def fit(cls, y: Array, knee: float = math.inf, bend: Bend = "log") -> Warp:
        """Heights in units of the median one, which makes the result blind to the objective's units."""
        heights = np.sort(y - y.min())
        heights = heights[heights > 0]
        scale = heights[(len(heights) - 1) // 2] if len(heights) else 1.0
        # The second term keeps the fourth powers of heights finite.
        return cls(float(y.min()), float(max(scale, 1e-60 * heights.max(initial=0))), bend=bend).with_knee(knee, y)

    def with_knee(self, knee: float, y: Array) -> Warp:
        bent = Warp(self.low, self.scale, knee, bend=self.bend)._bent(y)
        centre = float(bent.sum()) / len(y)
        spread = math.sqrt(float((bent - centre) @ (bent - centre)) / len(y))
        return Warp(self.low, self.scale, knee, centre, spread or 1.0, self.bend)

    def forward(self, y: Array) -> Array:
        return (self._bent(y) - self.centre) / self.spread

    def inverse(self, z: Array) -> Array:
        bent = z * self.spread + self.centre
        if self._is_logarithmic:
            return self.low + self.scale * self.knee * np.expm1(np.minimum(bent, 300))
        return self.low + self.scale * 2 * bent / (1 + np.sqrt(np.maximum(1 + 2 * bent / self.knee, 0)))

    def slope(self, y: Array) -> Array:
        """The derivative of `forward`."""
        if self._is_logarithmic:
            return 1 / (self.spread * (self.scale * self.knee + (y - self.low)))
        return (1 + (y - self.low) / self.scale / self.knee) / (self.scale * self.spread)

    @property
    def _is_logarithmic(self) -> bool:
        """Otherwise the square's formulas hold, which an infinite knee makes linear."""
        return self.bend == "log" and math.isfinite(self.knee)

    def _bent(self, y: Array) -> Array:
        heights = (y - self.low) / self.scale
        if self._is_logarithmic:
            return np.log1p(np.maximum(heights / self.knee, -1 + 1e-9))
        return heights * (1 + heights / (2 * self.knee))
