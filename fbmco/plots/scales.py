"""Axes on which values can be told apart, even beside a diverged trial or across decades."""

from __future__ import annotations

from typing import Any

import numpy as np

from fbmco._utils.global_state import optional_import
from fbmco._utils.types import Array

_GAP = 2.0  # in ranges of the other values, beyond which a few are outliers
_OUTLIERS_SHARE = 0.2  # of the others' length on the axis


class BrokenScale:
    """A linear or logarithmic scale for most values, with any outliers squeezed in beyond a break."""

    def __init__(self, values: Array) -> None:
        self.is_log = _spans_decades(_without_outliers(values)) and values.min() > 0
        every = self._straight(values)
        bulk = _without_outliers(every)
        self._low, self._high, self._ends = bulk.min(), bulk.max(), np.array([every.min(), every.max()])
        self._range = (self._high - self._low) or 1.0
        self.is_broken = len(bulk) < len(every)
        self._slope = _OUTLIERS_SHARE / (
            np.log1p(np.abs(self._ends - [self._low, self._high]).max() / self._range) or 1
        )

    @property
    def bulk(self) -> Array:
        """The least and the greatest value that is no outlier."""
        return self.inverse(np.array([0.0, 1.0]))

    def forward(self, values: Array) -> Array:
        """Map values to positions, which run from 0 to 1 over the bulk."""
        shares = (self._straight(values) - self._low) / self._range
        within = np.clip(shares, 0, 1)
        return within + np.sign(shares - within) * self._slope * np.log1p(np.abs(shares - within))

    def inverse(self, positions: Array) -> Array:
        within = np.clip(positions, 0, 1)
        beyond = np.sign(positions - within) * np.expm1(np.minimum(np.abs(positions - within) / self._slope, 300))
        straight = self._low + self._range * (within + beyond)
        return np.exp(np.minimum(straight, 700)) if self.is_log else straight

    def ticks(self) -> Array:
        ticker, (low, high) = optional_import("matplotlib.ticker", "plots"), self.bulk
        ticks = (ticker.LogLocator(numticks=5) if self.is_log else ticker.MaxNLocator(4)).tick_values(low, high)
        outliers = self._ends[self._ends != [self._low, self._high]]
        return np.r_[ticks[(low <= ticks) & (ticks <= high)], np.exp(outliers) if self.is_log else outliers]

    def _straight(self, values: Array) -> Array:
        return np.log(np.maximum(values, 1e-300)) if self.is_log else np.asarray(values, dtype=float)


def value_scale(axes: Any, values: Array, which: str = "y", others: Array | None = None) -> None:
    """Break the axis before any outliers, and use a log scale where values span decades, as after convergence.

    `others` must be visible too, but do not choose the scale.
    """
    scale, typical = BrokenScale(values), np.median(np.abs(values))
    if scale.is_broken:
        getattr(axes, f"set_{which}scale")("function", functions=(scale.forward, scale.inverse))
        ticks = scale.ticks()
        getattr(axes, f"set_{which}ticks")(ticks, [f"{tick:.4g}" for tick in ticks])
        ends = scale.forward(np.array([values.min(), values.max()]))
        getattr(axes, f"set_{which}lim")(scale.inverse(ends + np.array([-0.05, 0.05])))
        for end, edge in zip(ends, (0, 1), strict=True):
            if abs(end - edge) > 1e-9:
                band = scale.inverse(edge + (end - edge) * np.array([0.3, 0.45]))
                (axes.axhspan if which == "y" else axes.axvspan)(*band, color="0.9", linewidth=0, zorder=0)
    elif _spans_decades(values):
        log_scale(axes, values if others is None else np.r_[values, others[others <= 0]], which)
    elif typical and np.abs(values).max() > 1000 * typical and not _are_percentages(values):
        getattr(axes, f"set_{which}scale")("symlog", linthresh=typical)


def log_scale(axes: Any, values: Array, which: str = "y") -> None:
    """Use a log scale, which is linear around 0 if it would otherwise hide a value."""
    scale, axis = getattr(axes, f"set_{which}scale"), getattr(axes, f"{which}axis")
    if np.min(values) <= 0:
        scale("symlog", linthresh=max(np.min(values[values > 0]), -np.min(values) / 10))
        return
    scale("log")
    if (ratio := np.max(values) / np.min(values)) < 100:  # matplotlib would label the minor ticks, over one another
        ticker = optional_import("matplotlib.ticker", "plots")
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if ratio > 8 else ticker.MaxNLocator(3))
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def _without_outliers(values: Array) -> Array:
    """Drop up to a fifth of the values at each end, if a wide gap parts them from the rest."""
    ordered = np.sort(values)
    for _ in range(2):
        heights = ordered - ordered[0]
        is_gap = (np.diff(ordered) > _GAP * heights[:-1]) & (heights[:-1] > 0)
        is_gap[: max(int(0.8 * len(ordered)), 5) - 1] = False
        ordered = -ordered[: np.argmax(is_gap) + 1 if is_gap.any() else None][::-1]
    return ordered


def _spans_decades(values: Array) -> bool:
    return bool(np.min(values) > 0 and np.max(values) > 100 * np.min(values)) and not _are_percentages(values)


def _are_percentages(values: Array) -> bool:
    """Guess from the range, allowing for noise. A loss in that range differs by having many values very near 0."""
    if not (np.min(values) > -5 and 10 < np.max(values) < 105):
        return False
    return bool(np.quantile(np.abs(values[values != 0]), 0.25) >= 0.01)
