"""The trials as an importance sample, pooled over the generations that drew them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fbmco._utils.types import Array, Indices
from fbmco.mco.weights import effective_size, normalized

Pooling = Literal["mixture", "inverse-variance", "own"]


@dataclass(frozen=True)
class Factual:
    """Evaluated points with values (infinite where they failed) and the log density h that each counts by."""

    x: Array
    y: Array
    log_density: Array
    generation: Indices
    by_inverse_variance: bool = False

    @property
    def losses(self) -> Array:
        """Heights above the best value, with a failure as bad as the worst, for averaging."""
        heights = self.y - self.y.min()
        return np.minimum(heights, heights[np.isfinite(heights)].max())

    def boltzmann(self, beta: float | Array, copies: Array | float = 1.0) -> Array:
        """Return the log of exp(-βG) / h, the ratios of Eq. 17. Arrays of β and of `copies` (..., n) broadcast.

        A point with 0 copies has no influence at all, not even on how the generations are weighted.
        """
        with np.errstate(divide="ignore", over="ignore"):
            heights = self.y - np.min(self.y + np.where(copies, 0, np.inf), axis=-1, keepdims=True).clip(max=1e308)
            log_ratios = -np.asarray(beta)[..., None] * np.maximum(heights, 0) - self.log_density + np.log(copies)
        if self.by_inverse_variance:
            # Eq. 15, with each generation's relative variance. Its absolute variance would favour
            # the generations that miss the target, whose ratios are all near 0.
            for generation in np.unique(self.generation):
                rows = self.generation == generation
                size = effective_size(normalized(log_ratios[..., rows]))
                log_ratios[..., rows] += np.log(np.maximum(size, 1) / rows.sum())[..., None]
        return log_ratios
