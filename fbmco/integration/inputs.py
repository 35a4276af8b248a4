"""The distribution of a function's uncertain inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.errors import InvalidValue
from fbmco.integration.input_marginal import Marginal
from fbmco.integration.scipy_distributions import AsFrozen, is_new_style
from fbmco.space.distribution import scipy_stats

Sampling = Literal["independent", "latin-hypercube", "halton", "sobol"]
SAMPLINGS = ("independent", "latin-hypercube", "halton", "sobol")


class Inputs:
    """Independent variables, or a multivariate normal, which is independent once whitened.

    Fitters see only those independent *coordinates*.
    """

    def __init__(self, distribution: Any) -> None:
        stats, self._normal = scipy_stats(), None
        self.scalar = False  # whether a point is one number
        if isinstance(distribution, type(stats.multivariate_normal())):
            try:
                self._normal = distribution.mean, np.linalg.cholesky(distribution.cov)
            except np.linalg.LinAlgError:
                raise InvalidValue("The normal's covariance is singular. Integrate over fewer variables.") from None
            parts = [stats.norm()] * len(distribution.mean)
        elif isinstance(distribution, Sequence) and not isinstance(distribution, str):
            parts = [part for each in distribution for part in _univariate_parts(each)]
        else:
            parts = _univariate_parts(distribution)
            self.scalar = not np.ndim(distribution.support()[0])
        if not parts:
            raise InvalidValue("The list of distributions is empty. Give one for each input.")
        shared = {id(part): Marginal(part) for part in parts}
        self.marginals = [shared[id(part)] for part in parts]

    def __len__(self) -> int:
        return len(self.marginals)

    def sample(self, count: int, sampling: Sampling, rng: Rng) -> Array:
        """Draw points in the user's units, (count, d)."""
        return self.from_coordinates(self.sample_coordinates(count, sampling, rng))

    def from_coordinates(self, coordinates: Array) -> Array:
        return coordinates if self._normal is None else self._normal[0] + coordinates @ self._normal[1].T

    def sample_coordinates(self, count: int, sampling: Sampling, rng: Rng) -> Array:
        qmc = scipy_stats().qmc
        if sampling == "sobol":
            quantiles = qmc.Sobol(len(self), rng=rng).random_base2((count - 1).bit_length())[:count]
        elif sampling == "independent":
            quantiles = rng.random((count, len(self)))
        else:
            quantiles = (qmc.Halton if sampling == "halton" else qmc.LatinHypercube)(len(self), rng=rng).random(count)
        columns = zip(self.marginals, quantiles.clip(1e-16).T, strict=True)
        return np.column_stack([marginal.distribution.ppf(column) for marginal, column in columns]).astype(float)

    def coordinates(self, x: Array) -> Array:
        return x if self._normal is None else np.linalg.solve(self._normal[1], (x - self._normal[0]).T).T

    def unit(self, coordinates: Array) -> Array:
        return np.column_stack([m.unit(column) for m, column in zip(self.marginals, coordinates.T, strict=True)])

    def log_density(self, x: Array) -> Array:
        jacobian = 0.0 if self._normal is None else np.log(np.diag(self._normal[1])).sum()
        columns = zip(self.marginals, self.coordinates(x).T, strict=True)
        return np.sum([marginal.log_density(column) for marginal, column in columns], axis=0) - jacobian

    def are_exhausted_by(self, x: Array) -> bool:
        """Return whether the samples have every value that the inputs can take."""
        is_finite = all(each.discrete and np.isfinite(each.distribution.support()).all() for each in self.marginals)
        sizes = (each.levels if np.ptp(each.distribution.support()) < 1e6 else math.inf for each in self.marginals)
        return is_finite and math.prod(sizes) <= len(np.unique(x[np.isfinite(self.log_density(x))], axis=0))

    def check_contains(self, x: Array, name: str) -> None:
        for column, (marginal, values) in enumerate(zip(self.marginals, self.coordinates(x).T, strict=True)):
            if len(outside := np.flatnonzero(~marginal.contains(values))):
                low, high = marginal.distribution.support()
                raise InvalidValue(
                    f"x[{outside[0]}, {column}] is {values[outside[0]]:g}, outside the support of the {name}, "
                    f"{low:g} to {high:g}. Give the one that x was drawn from; SciPy's take loc and scale, not bounds."
                )

    def check_covered_by(self, proposal: Inputs) -> None:
        if len(proposal) != len(self):
            raise InvalidValue(f"The proposal has {len(proposal)} variables, but the distribution has {len(self)}.")
        for column, (own, other) in enumerate(zip(self.marginals, proposal.marginals, strict=True)):
            ends = own.quadrature[0] if own.discrete else own.distribution.ppf([1e-12, 1 - 1e-12])
            whitened = self._normal is not None and np.isfinite(other.distribution.support()).any()
            if own.discrete != other.discrete or whitened or not other.contains(ends).all():
                raise InvalidValue(f"The proposal never draws some values of variable {column}. Widen it.")


def _univariate_parts(distribution: Any) -> list[Any]:
    if is_new_style(distribution):
        return [AsFrozen(distribution, index) for index in np.ndindex(np.shape(distribution.support()[0]))]
    frozen = hasattr(distribution, "dist") or getattr(distribution, "numargs", None) == 0
    if not (frozen and hasattr(distribution, "ppf")):
        raise InvalidValue(
            "A distribution is one from scipy.stats, such as norm(0, 1) or Normal(), a list of those, or a "
            f"multivariate_normal, but got {distribution!r}. Write other dependent inputs in terms of independent ones."
        )
    if not (shape := np.shape(distribution.support()[0])):  # otherwise its parameters are vectors
        return [distribution]
    return [
        distribution.dist(
            *(np.broadcast_to(value, shape)[index] for value in distribution.args),
            **{name: np.broadcast_to(value, shape)[index] for name, value in distribution.kwds.items()},
        )
        for index in np.ndindex(shape)
    ]
