"""Output warping: the invertible map from the objective's units to a model's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fbmco._utils.types import Array

Bend = Literal["log", "square", "signed"]
_FIRST_VALUES = 10  # later ones crowd near the best, and would shrink the typical height with every gain


def typical_height(y: Array) -> float:
    """Return how far the first values lie above the best one, in the median."""
    return float(np.median(y[:_FIRST_VALUES] - y.min()))


@dataclass(frozen=True)
class Warp:
    """An output warp: the invertible map from the objective's units to a model's. The defaults give the identity.

    It transforms `height = (y - low) / scale`, nearly linearly below the `knee`, and standardises the result.

    Args:
        low: The value at height 0, usually the best one.
        scale: The unit of height, in the objective's units.
        knee: The height at which the transform sets in. An infinite one is linear throughout.
        centre: The mean of the transformed heights, which is subtracted.
        spread: Their standard deviation, which is divided by.
        bend: The kind of transform. "log", `log(1 + height / knee)`, keeps outliers from swamping the differences among
            good values. "square", `(knee + height)²`, turns a cone whose tip is a knee below `low` into a quadratic.
            "signed" is the logarithm mirrored about `low`, for an outcome constraint, whose values lie on both sides of
            its bound.
    """

    low: float = 0.0
    scale: float = 1.0
    knee: float = math.inf
    centre: float = 0.0
    spread: float = 1.0
    bend: Bend = "log"

    @classmethod
    def fit(cls, y: Array, knee: float = math.inf, bend: Bend = "log", pivot: float | None = None) -> Warp:
        """Fit a warp whose scale is the median height, which makes it invariant to the objective's units.

        Args:
            y: The values, shape (n,).
            knee: The knee, in median heights. By default the warp only standardises.
            bend: The kind of transform.
            pivot: The threshold about which "signed" is mirrored, by default the least value.

        Returns:
            A warp that gives `y` a mean of 0 and, unless it is constant, a standard deviation of 1.
        """
        low = float(y.min()) if pivot is None or bend != "signed" else pivot
        heights = np.sort(np.abs(y - low))
        heights = heights[heights > 0]
        scale = heights[(len(heights) - 1) // 2] if len(heights) else 1.0
        # The second term keeps the fourth powers of heights finite.
        return cls(low, float(max(scale, 1e-60 * heights.max(initial=0))), bend=bend).with_knee(knee, y)

    def with_knee(self, knee: float, y: Array) -> Warp:
        """Move the knee.

        Args:
            knee: The new knee.
            y: The values to standardise, shape (n,).

        Returns:
            A new warp with the same `low`, `scale` and `bend`.
        """
        transformed = Warp(self.low, self.scale, knee, bend=self.bend)._transform(y)
        centre = float(transformed.sum()) / len(y)
        spread = math.sqrt(float((transformed - centre) @ (transformed - centre)) / len(y))
        return Warp(self.low, self.scale, knee, centre, spread or 1.0, self.bend)

    def forward(self, y: Array) -> Array:
        """Map values to model units.

        Args:
            y: Values in the objective's units, of any shape.

        Returns:
            The warped values, of the same shape.
        """
        return (self._transform(y) - self.centre) / self.spread

    def inverse(self, z: Array) -> Array:
        """Map values back to the objective's units.

        Args:
            z: Values in model units, of any shape.

        Returns:
            The unwarped values, of the same shape.
        """
        transformed = z * self.spread + self.centre
        if self._is_logarithmic:
            side = self._side(transformed)
            return self.low + self.scale * self.knee * side * np.expm1(np.minimum(side * transformed, 300))
        return self.low + self.scale * 2 * transformed / (1 + np.sqrt(np.maximum(1 + 2 * transformed / self.knee, 0)))

    def slope(self, y: Array) -> Array:
        """Differentiate `forward`.

        Args:
            y: Values in the objective's units, of any shape.

        Returns:
            The derivative at each.
        """
        if self._is_logarithmic:
            return 1 / (self.spread * (self.scale * self.knee + self._side(y - self.low) * (y - self.low)))
        return (1 + (y - self.low) / self.scale / self.knee) / (self.scale * self.spread)

    @property
    def _is_logarithmic(self) -> bool:
        """Whether the log formulas apply. If not, the square's do, which an infinite knee makes linear."""
        return self.bend != "square" and math.isfinite(self.knee)

    def _side(self, heights: Array) -> Array | float:
        return np.sign(heights) if self.bend == "signed" else 1.0

    def _transform(self, y: Array) -> Array:
        heights = (y - self.low) / self.scale
        if self._is_logarithmic:
            side = self._side(heights)
            return side * np.log1p(np.maximum(side * heights / self.knee, -1 + 1e-9))
        heights = np.maximum(heights, -self.knee)  # beyond its tip the square would turn back
        return heights * (1 + heights / (2 * self.knee))
