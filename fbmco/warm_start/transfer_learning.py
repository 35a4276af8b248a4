"""Transfer learning: the trials of an earlier study (a source), and a model of them in the new space."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Indices, Params
from fbmco.errors import InvalidValue
from fbmco.problem import Source
from fbmco.space import Integer, Space
from fbmco.surrogates import Data, features
from fbmco.surrogates.features import owners
from fbmco.surrogates.gp.kernels import Stationary
from fbmco.surrogates.gp.lengthscales import Lengthscales
from fbmco.surrogates.gp.model import fit_gp

_INCUMBENTS = 16
_MAX_TRIALS = 2000
_INDUCING_POINTS = 128
_MAX_EXTRAPOLATION = 0.5  # of a range; a trial further out says nothing of what lies within


def ranked_source(name: str, params: Sequence[Params], losses: Array) -> Source:
    """Make a source from trials' params and losses. An infinite loss stands for a failure, which ranks last."""
    scores = normal_scores(losses)
    rows = _spread_by_rank(scores, _MAX_TRIALS)
    return Source(name, [params[row] for row in rows], scores[rows].tolist())


class ProjectedSource:
    """The trials of a source that fit a space, projected into it.

    A parameter that it lacks is `unknown`, as is one with no choice in common, or with nearly all numbers far outside.
    """

    def __init__(self, source: Source, space: Space) -> None:
        x = np.column_stack([_coordinates(space, name, source.params) for name in space.names])
        outside = np.abs(x - 0.5) > 0.5 + _MAX_EXTRAPOLATION
        needed = np.where(space.unordered, 1, np.maximum(outside.sum(axis=0) / 9, 1))
        self.unknown = np.sum(~outside & ~np.isnan(x), axis=0) < needed
        self.unknown |= ~space.modelled
        rows = np.flatnonzero(~outside[:, ~self.unknown].any(axis=1) & ~self.unknown.all())
        x = np.where(np.isfinite(x) & ~self.unknown, x, 0.5)[rows]
        self.data = Data(space, np.where(space.active(x), x, 0.5), np.array(source.scores)[rows], noisy=True)
        self.is_informative = len(np.unique(self.data.y)) > 1


class SourceModel:
    """The posterior mean of a GP of a source's scores, and the source's best points, its `incumbents`.

    Every trial counts, but through a fixed number of inducing points (subset of regressors), so it stays cheap.
    """

    def __init__(self, placed: ProjectedSource) -> None:
        data = placed.data
        self.incumbents = data.x[:_INCUMBENTS]
        self._shared_columns = ~placed.unknown[owners(data.space)]
        inducing = data.take(_spread_by_rank(data.y, _INDUCING_POINTS))
        self._kernel = Stationary(2.5, Lengthscales(data.space, np.where(data.space.unordered, 1.0, 0.33)))
        fitted = fit_gp(inducing, self._kernel, nugget=True, bend=None)
        self._theta = fitted.theta
        self._inducing = features(data.space, inducing.x) * self._shared_columns
        self._mean = float(fitted.warp.inverse(np.array(fitted.factor.mean)))
        # Rasmussen and Williams (2006), Eq. 8.14.
        basis = self._basis(features(data.space, data.x))
        ridge = max(fitted.nugget, 1e-3) * (self._basis(self._inducing) + 1e-6 * np.eye(len(inducing)))
        self._weights = np.linalg.solve(basis.T @ basis + ridge, basis.T @ (data.y - self._mean))

    def __call__(self, a: Array) -> Array:
        return self._mean + self._basis(a) @ self._weights

    def _basis(self, a: Array) -> Array:
        return self._kernel.cross(self._theta, a * self._shared_columns, self._inducing)


def normal_scores(values: Array) -> Array:
    """Return the standard normal quantile of each value's rank. Ties share their middle rank."""
    ordered = np.sort(values)
    ranks = (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / 2
    return special.ndtri(ranks / max(len(values), 1))


def _spread_by_rank(y: Array, count: int) -> Indices:
    """Select rows from the best to the worst, more densely among the good ones."""
    order = np.argsort(y, kind="stable")
    if len(y) <= count:
        return order
    steps = np.arange(count)
    return order[steps + (np.linspace(0, 1, count) ** 2 * (len(y) - count)).astype(int)]


def _coordinates(space: Space, name: str, params: Sequence[Params]) -> Array:
    """Return a parameter's unit coordinates: NaN where it is missing, and infinite where it is invalid."""
    dimension = space.dimensions[name]
    numbers = np.full(len(params), np.nan)
    for row, each in enumerate(params):
        if name in each:
            value = each[name]
            is_rounded = isinstance(dimension, Integer) and isinstance(value, float) and math.isfinite(value)
            try:
                numbers[row] = dimension.number(round(value) if is_rounded else value)
            except InvalidValue:
                numbers[row] = np.inf
    return space.scales[space.names.index(name)].to_unit(numbers)
