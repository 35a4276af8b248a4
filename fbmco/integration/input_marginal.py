"""One uncertain input, and functions of it whose means are known to be 0."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Mask
from fbmco.errors import InvalidValue

MAX_DEGREE = 12
_MAX_LEVELS = 1_000_000
_SAFETY = 5.0  # by which a polynomial of high degree may be further off than the functions that probe a rule
_MAX_KURTOSIS = 1e5  # a term beyond this has its mass where no sample of a usual size goes


class Marginal:
    """A frozen SciPy distribution of one variable."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.discrete = hasattr(distribution, "pmf")
        name = getattr(getattr(distribution, "dist", distribution), "name", "")
        self.uniform = name == "uniform"
        self.normal = name == "norm"
        if np.isnan(distribution.support()).any():
            raise InvalidValue("A distribution has invalid parameters, such as a scale that is not positive.")

    def log_density(self, x: Array) -> Array:
        return self.distribution.logpmf(x) if self.discrete else self.distribution.logpdf(x)

    def contains(self, x: Array) -> Mask:
        low, high = self.distribution.support()
        slack = 1e-12 * np.abs(x)  # a bound is loc + scale, which is rounded
        return self.distribution.pmf(x) > 0 if self.discrete else (x >= low - slack) & (x <= high + slack)

    def quantile_of(self, x: Array) -> Array:
        return self.distribution.cdf(x) - (self.distribution.pmf(x) / 2 if self.discrete else 0)

    def score_of(self, x: Array) -> Array:
        """Return the value of a standard normal at the same quantile."""
        return special.ndtri(self.quantile_of(x).clip(1e-15, 1 - 1e-15))

    def unit(self, x: Array) -> Array:
        """Map to a surrogate's input: the quantile if uniform or discrete, and otherwise N(0.5, 0.25²)."""
        return self.quantile_of(x) if self.uniform or self.discrete else 0.5 + self.score_of(x) / 4

    @property
    def quadrature(self) -> tuple[Array, Array]:
        """Nodes and weights that give expectations, to nearly full precision unless there is a `quadrature_error`."""
        return self._rule[:2]

    @property
    def quadrature_error(self) -> float:
        """How far off an expectation may be, in standard deviations of its function."""
        return self._rule[2]

    @cached_property
    def _rule(self) -> tuple[Array, Array, float]:
        nodes, weights, error = self._all_levels() if self.discrete else self._tanh_sinh()
        kept = np.isfinite(nodes) & (weights > 0)
        return nodes[kept].astype(float), weights[kept] / weights[kept].sum(), error

    def _tanh_sinh(self) -> tuple[Array, Array, float]:
        """Integrate in the quantile, on each side of the median. A kink or a gap elsewhere takes far more nodes."""
        distribution = self.distribution
        # SciPy finds each quantile of a distribution that has only a density by a search, which takes milliseconds.
        is_slow = getattr(getattr(distribution, "dist", distribution), "_ppf", len).__qualname__ == "rv_generic._ppf"
        for step in (2**-5,) if is_slow else (2**-5, 2**-8, 2**-11):
            steps = np.arange(-3.5, 3.5, step)
            stretched = math.pi * np.sinh(steps)
            tails, weights = special.expit(stretched) / 2, np.cosh(steps) / (1 + np.cosh(stretched))
            nodes, weights = np.r_[distribution.ppf(tails), distribution.isf(tails)], np.r_[weights, weights]
            low, middle, high = distribution.ppf([0.25, 0.5, 0.75])
            probes = np.arctan(np.nan_to_num((nodes - middle) / ((high - low) or 1))) ** np.arange(1, 4)[:, None]
            means = [probes[:, ::every] @ weights[::every] / weights[::every].sum() for every in (1, 2)]
            coarser = probes[:, 1::4] @ weights[1::4] / weights[1::4].sum()
            error = float(np.abs(means[0] - means[1]).max())
            if error < 1e-11:
                return nodes, weights, 0.0
        return nodes, weights, _SAFETY * max(error, float(np.abs(means[0] - coarser).max()) / 2)

    def _all_levels(self) -> tuple[Array, Array, float]:
        distribution = self.distribution
        if (listed := getattr(getattr(distribution, "dist", distribution), "xk", None)) is not None:
            nodes = listed + (distribution.support()[0] - listed.min())
            return nodes, distribution.pmf(nodes), 0.0
        # Not up to a quantile, which SciPy may look for by summing over billions of values.
        low = distribution.ppf(1e-15)
        for count in (2**10, 2**15, _MAX_LEVELS):
            weights = distribution.pmf(nodes := low + np.arange(count))
            if weights.sum() > 1 - 1e-6 and weights[-1] * count < 1e-13:
                is_likely = np.cumsum(weights[::-1])[::-1] > 1e-15
                return nodes[is_likely], weights[is_likely], 0.0
        raise InvalidValue(
            f"A discrete input has over {_MAX_LEVELS:,} likely values. Use a continuous one, or cut off its tail."
        )

    @property
    def levels(self) -> float:
        return len(self.quadrature[0]) if self.discrete else math.inf

    @property
    def max_degree(self) -> int:
        return len(self._recurrence[1])

    def polynomials(self, x: Array, degree: int) -> Array:
        """Return orthonormal polynomials of degree 1 to `degree`, (degree, n)."""
        in_quantiles, steps = self._recurrence
        x = self.quantile_of(x) if in_quantiles else x
        rows, last_norm = [np.zeros(len(x)), np.ones(len(x))], 0.0
        for centre, norm in steps[:degree]:
            rows.append(((x - centre) * rows[-1] - last_norm * rows[-2]) / norm)
            last_norm = norm
        return np.reshape(rows[2:], (-1, len(x)))

    def score_polynomials(self, x: Array, degree: int) -> Array:
        """Return He_k(score) / √k! for k from 1 to `degree`, (degree, n): orthonormal if the input is continuous."""
        degrees = np.arange(1, degree + 1)[:, None]
        return special.eval_hermitenorm(degrees, self.score_of(x)) / np.sqrt(special.factorial(degrees))

    def cosines(self, x: Array, count: int) -> Array:
        """Return a cosine basis in the quantile, which suits functions that are not periodic, (count, n)."""
        frequencies = math.pi * np.arange(1, count + 1)[:, None]
        waves = math.sqrt(2) * np.cos(frequencies * self.quantile_of(x))
        if not self.discrete:
            return waves
        nodes, weights = self.quadrature
        return waves - (math.sqrt(2) * np.cos(frequencies * self.quantile_of(nodes)) @ weights)[:, None]

    def contrasts(self, x: Array) -> Array:
        """Return orthonormal Helmert contrasts, each level against those above, (levels - 1, n)."""
        nodes, weights = self.quadrature
        own, above = weights[:-1, None], np.cumsum(weights[::-1])[::-1][1:, None]
        contrast = (x > nodes[:-1, None]) / above - (x == nodes[:-1, None]) / own
        return contrast / np.sqrt(1 / own + 1 / above)

    @cached_property
    def _recurrence(self) -> tuple[bool, list[tuple[float, float]]]:
        """Stieltjes's three-term recurrence; in the quantile if the tails are too heavy even for a line."""
        nodes, weights = self.quadrature
        for in_quantiles in (False, True):
            x, steps = self.quantile_of(nodes) if in_quantiles else nodes, list[tuple[float, float]]()
            before, last, norm = np.zeros(len(x)), np.ones(len(x)), 0.0
            with np.errstate(all="ignore"):
                while len(steps) < min(MAX_DEGREE, self.levels - 1):
                    centre = float(weights @ (x * last**2))
                    following = (x - centre) * last - norm * before
                    norm = math.sqrt(weights @ following**2)
                    before, last = last, following / norm
                    if not weights @ last**4 < _MAX_KURTOSIS:
                        break
                    steps.append((centre, norm))
            if steps:
                break
        return in_quantiles, steps
