"""The search distribution: a mixture whose components are a Gaussian times categorical factors.

A single Gaussian is a mixture of one, and an average of mixtures is a mixture. Densities are
relative to the uniform distribution on the unit cube.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Mask, Memory, Rng
from fbmco.mco.coordinates import Chart, Coordinates
from fbmco.mco.weights import log_sum_exp

_FIELDS = ("weights", "means", "covariances", "choices")


@dataclass(frozen=True, eq=False)
class Mixture:
    """A search distribution: K components, each a Gaussian over ordered parameters times categorical factors.

    Discrete ordered parameters are rounded one after another, each given those before it. That gives every cell an
    exact probability and keeps the correlations. Leading axes, where there are any, hold a batch of mixtures.

    Attributes:
        chart: The coordinates, with m ordered parameters and c choices.
        weights: The components' weights, shape (..., K).
        means: Their means in the unit cube, shape (..., K, m).
        covariances: Their covariances, shape (..., K, m, m).
        choices: Their probabilities of each choice, shape (..., K, c).
    """

    chart: Chart
    weights: Array
    means: Array
    covariances: Array
    choices: Array

    @classmethod
    def around(cls, chart: Chart, x: Array, width: float | Array, retention: float = 0.7) -> Mixture:
        """Put an isotropic component at each of some points.

        Args:
            chart: The coordinates of the space.
            x: The centres, shape (K, d).
            width: The standard deviation in the unit cube: a number, or one for each centre.
            retention: The least probability with which a component keeps its centre's choices.

        Returns:
            A mixture with equal weights.
        """
        at = chart.read(x)
        choices = retention * at.choices + chart.even * (1 - retention * at.choices @ chart.same_factor)
        variances = np.where(at.free, np.square(width).reshape(-1, 1) + (at.below + at.above) ** 2 / 12, 1 / 12)
        covariances = variances[:, :, None] * np.eye(len(chart.ordered))
        return cls(chart, np.full(len(x), 1 / len(x)), np.clip(at.values, 0, 1), covariances, choices)

    @classmethod
    def average(cls, mixtures: Sequence[Mixture], shares: Sequence[float] | Array | None = None) -> Mixture:
        """Blend mixtures.

        Args:
            mixtures: Single mixtures on the same chart.
            shares: Their weights, which need not sum to 1. By default they are equal.

        Returns:
            One mixture with all their components.
        """
        shares = np.ones(len(mixtures)) if shares is None else np.asarray(shares)
        weights = np.concatenate([share * q.weights for share, q in zip(shares, mixtures, strict=True)])
        rest = (np.concatenate([getattr(q, name) for q in mixtures])[weights > 0] for name in _FIELDS[1:])
        return cls(mixtures[0].chart, weights[weights > 0] / weights.sum(), *rest)

    @classmethod
    def from_plain(cls, chart: Chart, plain: Memory) -> Mixture:
        """Rebuild a stored mixture.

        Args:
            chart: The coordinates of the space.
            plain: The data that `to_plain` gave.

        Returns:
            The mixture.
        """
        weights, means, covariances, choices = (np.array(plain[name], dtype=float) for name in _FIELDS)
        return cls(chart, weights, means, covariances.reshape(*means.shape, means.shape[-1]), choices)

    def to_plain(self) -> Memory:
        """Serialise the mixture, without its chart.

        Returns:
            JSON data that `from_plain` reads.
        """
        return {name: getattr(self, name).tolist() for name in _FIELDS}

    def __getitem__(self, index: Any) -> Mixture:
        return Mixture(self.chart, *(getattr(self, name)[index] for name in _FIELDS))

    def where(self, chosen: Mask, other: Mixture) -> Mixture:
        """Choose between two batches of mixtures.

        Args:
            chosen: A mask with the shape of the batch.
            other: A batch of the same shape.

        Returns:
            A batch with this one's mixtures where `chosen`, and the other's elsewhere.
        """
        pairs = ((getattr(self, name), getattr(other, name)) for name in _FIELDS)
        return Mixture(self.chart, *(np.where(chosen.T, own.T, theirs.T).T for own, theirs in pairs))

    def widened(self, factor: float) -> Mixture:
        """Broaden every component.

        Args:
            factor: The factor on the standard deviations. Above 1, choices also move toward uniform.

        Returns:
            A new mixture.
        """
        choices = self.choices + (1 - 1 / factor) / 2 * (self.chart.even - self.choices)
        return replace(self, covariances=self.covariances * factor**2, choices=choices)

    def log_density(self, x: Array) -> Array:
        """Compute the log density, relative to the uniform distribution on the unit cube.

        Args:
            x: Points that `Space.snap` has rounded, shape (n, d).

        Returns:
            The log densities, shape (..., n).
        """
        return log_sum_exp(self.log_joint(self.chart.read(x)), axis=-2)

    def log_joint(self, at: Coordinates) -> Array:
        """Compute the log of each component's weight times its density.

        Args:
            at: n points, from `Chart.read`.

        Returns:
            An array of shape (..., K, n).
        """
        spreads = np.diagonal(self._roots, axis1=-2, axis2=-1)[..., None]
        residuals = np.linalg.inv(self._roots) @ (at.values.T - self.means[..., None])  # (..., K, m, n)
        terms = -0.5 * residuals**2 - np.log(math.sqrt(2 * math.pi) * spreads)
        if (cells := self.chart.discrete).any():
            centre = residuals[..., cells, :]
            spread = spreads[..., cells, :]
            below = at.below.T[cells]
            above = at.above.T[cells]
            terms[..., cells, :] = _log_mass(centre - below / spread, centre + above / spread) - np.log(below + above)
        total = terms.sum(axis=-2) if at.free.all() else (terms * at.free.T).sum(axis=-2)
        if len(self.chart.even):
            total += np.log(np.maximum(self.choices, 1e-300) / self.chart.even) @ at.choices.T
        return total + np.log(np.maximum(self.weights, 1e-300))[..., None]

    def sample(self, count: int, rng: Rng) -> tuple[Array, Array]:
        """Draw a weighted sample of a single mixture within the unit cube, without regard to constraints.

        Each axis is drawn within its bounds and weighted by the mass that it has there (Geweke, Hajivassiliou and
        Keane), since in many dimensions hardly any plain draw falls inside.

        Args:
            count: The number of points.
            rng: The random generator.

        Returns:
            Rounded points of shape (count, d), and their log weights of shape (count,). The mean weight is the
                mixture's mass in the cube.
        """
        chart = self.chart
        space = self.chart.space
        picks = rng.choice(len(self.weights), count, p=self.weights)
        x = np.full((count, len(space)), 0.5)
        masses = np.zeros((count, len(space)))
        residuals = np.zeros((count, len(chart.ordered)))
        for axis, column in enumerate(chart.ordered):
            root = self._roots[picks, axis]
            centre = self.means[picks, axis] + np.einsum("ij,ij->i", root, residuals)
            spread = root[:, axis]
            # Mirrored so that the interval is in the lower tail, where the normal's CDF is precise.
            side = np.where(centre < 0.5, -1.0, 1.0)
            low, high = (special.ndtr(((0.5 - centre) * side + edge) / spread) for edge in (-0.5, 0.5))
            value = np.clip(centre + side * spread * special.ndtri(low + (high - low) * rng.random(count)), 0, 1)
            if chart.discrete[axis]:
                value = space.scales[column].to_unit(space.scales[column].from_unit(value))
            x[:, column] = value
            residuals[:, axis] = (value - centre) / spread
            masses[:, column] = np.log(np.maximum(high - low, 1e-300))
        for factor, column in enumerate(chart.unordered):
            cumulative = np.cumsum(self.choices[:, chart.factor == factor], axis=1)[picks]
            x[:, column] = (np.sum(cumulative < rng.random((count, 1)), axis=1) + 0.5) / space.sizes[column]
        x = space.snap(x)
        return x, np.sum(masses * chart.free(x), axis=1)

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.covariances).astype(float, copy=False)


def _log_mass(low: Array, high: Array) -> Array:
    """Return the log of a standard normal's mass between two limits, precise in both tails."""
    flip = low + high > 0
    low, high = special.log_ndtr(np.where(flip, -high, low)), special.log_ndtr(np.where(flip, -low, high))
    return high + np.log(np.maximum(-np.expm1(low - high), 1e-300))
