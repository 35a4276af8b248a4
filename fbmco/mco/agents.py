"""A product distribution with one agent for each parameter, and how it descends the maxent Lagrangian.

Arrays are (agents, moves), padded where an agent has fewer moves. Equation numbers are those of the
review of Probability Collectives, §2 and §3.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fbmco._utils.checks import check_count, check_number
from fbmco._utils.types import Array, Indices, Rng
from fbmco.mco.weights import normalized
from fbmco.space import Space

Update = Literal["nearest-newton", "gradient", "brouwer", "serial-brouwer"]
UPDATES = ("nearest-newton", "gradient", "brouwer", "serial-brouwer")


class Agents:
    """Each parameter's moves: its values, or `grid` points across its range if it has more than that."""

    def __init__(self, space: Space, grid: int) -> None:
        self.space = space
        self.gridded = (space.sizes > grid) & ~space.unordered
        self.counts = np.where(self.gridded, grid, space.sizes).astype(int)
        self.valid = np.arange(self.counts.max()) < self.counts[:, None]
        self.positions = np.full(self.valid.shape, np.inf)  # in the unit interval
        for row, scale, count, gridded in zip(self.positions, space.scales, self.counts, self.gridded, strict=True):
            row[:count] = (
                np.linspace(0, 1, count) if gridded else scale.to_unit(scale.low + scale.step * np.arange(count))
            )
        self.uniform = self.valid / self.counts[:, None]

    def points(self, moves: Indices) -> Array:
        return self.positions[np.arange(len(self.counts)), moves]

    def sample(self, q: Array, count: int, rng: Rng) -> Array:
        """Draw snapped points. On a grid they spread over the move's cell."""
        moves = np.sum(np.cumsum(q, axis=1) < rng.random((count, len(q), 1)), axis=2).clip(max=self.counts - 1)
        jitter = self.gridded * (rng.random(moves.shape) - 0.5) / np.maximum(self.counts - 1, 1)
        return self.space.snap(self.points(moves) + jitter)

    def tally(self, q: Array, x: Array, utilities: Array, width: float) -> tuple[Array, Array]:
        """Return the sums N and D whose ratio is each move's expected utility, from utilities (n, agents) at `x`.

        On a grid a sample counts for nearby moves too (Eq. 9), over a window that narrows with q (Eq. 11).
        """
        offsets = self.positions - x[:, :, None]
        shares = (np.arange(q.shape[1]) == np.abs(offsets).argmin(axis=2)[:, :, None]).astype(float)
        for agent in np.flatnonzero(self.gridded):
            count = self.counts[agent]
            quantiles = (np.arange(max(len(x), 2)) + 0.5) / max(len(x), 2)
            expected = np.interp(quantiles, np.cumsum(q[agent, :count]), self.positions[agent, :count])
            window = max(width * len(x) * np.median(np.diff(expected)), 0.5 / count)
            shares[:, agent] = np.exp(-0.5 * (offsets[:, agent] / window) ** 2)
        shares *= self.space.active(x)[:, :, None]
        return np.einsum("na,nam->am", utilities, shares), shares.sum(axis=0)

    def updated(self, q: Array, expected: Array, temperature: float, rule: Update, step: float, floor: float) -> Array:
        """Update every row, given each move's expected utility. For Brouwer a `step` below 1 damps it."""
        valid = q > 0
        scaled = (expected - np.sum(q * expected, axis=1, keepdims=True)) / temperature
        log_q = np.log(q, out=np.zeros_like(q), where=valid)
        if rule == "nearest-newton":  # Eq. 8
            q = q * (1 - step * (scaled + log_q - np.sum(q * log_q, axis=1, keepdims=True)))
        elif rule == "gradient":  # Eqs. 3 to 6, with a step in units of the uniform probability
            gradient = (scaled + log_q) * valid
            count = valid.sum(axis=1, keepdims=True)
            q = q - step / count * (gradient - gradient.sum(axis=1, keepdims=True) / count)
        else:  # Eq. 7
            q = q + step * (normalized(np.where(valid, -scaled, -np.inf)) - q)
        q = np.maximum(q, max(floor, 1e-300)) * valid
        return q / q.sum(axis=1, keepdims=True)

    def normalized_entropy(self, q: Array) -> float:
        return entropy(q) / max(float(np.log(self.counts).sum()), 1e-12)


def entropy(q: Array) -> float:
    return float(-np.sum(q * np.log(np.maximum(q, 1e-300))))


@dataclass(frozen=True)
class Cooling:
    """A geometric cooling schedule for `Collectives`.

    Args:
        factor: What the temperature is multiplied by, above 0 and at most 1.
        every: The number of iterations between two multiplications.
        start: The first temperature, in the utilities' units. By default it is the spread of the first ones.
        floor: The least temperature, as a share of the size of the mean value.

    Raises:
        InvalidValue: If an argument is outside its range.
    """

    factor: float
    every: int = 1
    start: float | None = None
    floor: float = 0.0

    def __post_init__(self) -> None:
        check_number("factor", self.factor, low=1e-6, high=1)
        check_count("every", self.every)
        check_number("floor", self.floor, low=0)
        if self.start is not None:
            check_number("start", self.start, low=1e-300)

    def temperature(self, iteration: int, spread: float, mean: float) -> float:
        """Compute the temperature of an iteration.

        Args:
            iteration: Its number, from 0.
            spread: The spread of the first utilities, which stands in for a missing `start`.
            mean: The present mean value, for the floor.

        Returns:
            The temperature, in the utilities' units.
        """
        cooled = max(self.factor ** (iteration // self.every), 1e-12)
        return max((self.start or spread) * cooled, self.floor * abs(mean))
