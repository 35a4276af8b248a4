"""The invertible map from the objective's units to a model's."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmco._types import Array


@dataclass(frozen=True)
class Warp:
    """`log(1 + height / knee)`, standardised, where `height = (y - low) / scale`.

    It is linear for heights below the knee and logarithmic above, so that a few terrible values do not
    drown the differences among good ones. An infinite knee is linear throughout, and the default
    arguments change nothing.
    """

    low: float = 0.0
    scale: float = 1.0
    knee: float = math.inf
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def fit(cls, y: Array, knee: float = math.inf) -> Warp:
        """Heights in units of the median one, which makes the result blind to the objective's units."""
        heights = np.sort(y - y.min())
        heights = heights[heights > 0]
        scale = heights[(len(heights) - 1) // 2] if len(heights) else 1.0
        # The second term keeps the squares of heights finite.
        return cls(float(y.min()), float(max(scale, 1e-100 * heights.max(initial=0)))).with_knee(knee, y)

    def with_knee(self, knee: float, y: Array) -> Warp:
        bent = replace(self, knee=knee)._bend(y)
        centre = float(bent.sum()) / len(y)
        spread = math.sqrt(float((bent - centre) @ (bent - centre)) / len(y))
        return Warp(self.low, self.scale, knee, centre, spread or 1.0)

    def forward(self, y: Array) -> Array:
        return (self._bend(y) - self.centre) / self.spread

    def inverse(self, z: Array) -> Array:
        bent = z * self.spread + self.centre
        heights = bent if math.isinf(self.knee) else self.knee * np.expm1(np.minimum(bent, 300))
        return self.low + self.scale * heights

    def slope(self, y: Array) -> Array:
        """The derivative of `forward`."""
        if math.isinf(self.knee):
            return np.full(np.shape(y), 1 / (self.scale * self.spread))
        return 1 / (self.spread * (self.scale * self.knee + (y - self.low)))

    def _bend(self, y: Array) -> Array:
        heights = (y - self.low) / self.scale
        return heights if math.isinf(self.knee) else np.log1p(np.maximum(heights / self.knee, -1 + 1e-9))
