"""An earlier study, as much of it as a new one needs, and a model of it in the new one's space."""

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

_LEADERS = 16
_MOST_TRIALS = 2000
_CENTRES = 128
_OVERHANG = 0.5  # of a range; a trial further out says nothing of what lies within


def ranked_source(name: str, params: Sequence[Params], losses: Array) -> Source:
    """Make a source from trials' params and losses. An infinite loss stands for a failure, which ranks last."""
    scores = normal_scores(losses)
    rows = _spread_by_rank(scores, _MOST_TRIALS)
    return Source(name, [params[row] for row in rows], scores[rows].tolist())


class Placed:
    """The trials of a source that fit a space, as points of it.

    A parameter that it lacks is `unknown`, as is one with no choice in common, or with nearly all numbers far outside.
    """

    def __init__(self, source: Source, space: Space) -> None:
        x = np.column_stack([_coordinates(space, name, source.params) for name in space.names])
        misfits = np.abs(x - 0.5) > 0.5 + _OVERHANG
        needed = np.where(space.unordered, 1, np.maximum(misfits.sum(axis=0) / 9, 1))
        self.unknown = np.sum(~misfits & ~np.isnan(x), axis=0) < needed
        self.unknown |= ~space.modelled
        rows = np.flatnonzero(~misfits[:, ~self.unknown].any(axis=1) & ~self.unknown.all())
        x = np.where(np.isfinite(x) & ~self.unknown, x, 0.5)[rows]
        self.data = Data(space, np.where(space.active(x), x, 0.5), np.array(source.scores)[rows], noisy=True)
        self.is_informative = len(np.unique(self.data.y)) > 1


class SourceModel:
    """The mean of a GP of a source's scores, as a function of features, and the `leaders` among its points.

    Every trial counts, but through a fixed number of centres (the subset of regressors), so it stays cheap.
    """

    def __init__(self, placed: Placed) -> None:
        data = placed.data
        self.leaders = data.x[:_LEADERS]
        self._known = ~placed.unknown[owners(data.space)]
        centres = data.take(_spread_by_rank(data.y, _CENTRES))
        self._kernel = Stationary(2.5, Lengthscales(data.space, np.where(data.space.unordered, 1.0, 0.33)))
        fitted = fit_gp(centres, self._kernel, nugget=True, bend=None)
        self._theta = fitted.theta
        self._centres = features(data.space, centres.x) * self._known
        self._mean = float(fitted.warp.inverse(np.array(fitted.factor.mean)))
        # Rasmussen and Williams (2006), Eq. 8.14.
        basis = self._basis(features(data.space, data.x))
        ridge = max(fitted.nugget, 1e-3) * (self._basis(self._centres) + 1e-6 * np.eye(len(centres)))
        self._weights = np.linalg.solve(basis.T @ basis + ridge, basis.T @ (data.y - self._mean))

    def __call__(self, a: Array) -> Array:
        return self._mean + self._basis(a) @ self._weights

    def _basis(self, a: Array) -> Array:
        return self._kernel.cross(self._theta, a * self._known, self._centres)


def normal_scores(values: Array) -> Array:
    """The standard normal's quantile at each value's rank. Equal values share their middle rank."""
    ordered = np.sort(values)
    ranks = (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / 2
    return special.ndtri(ranks / max(len(values), 1))


def _spread_by_rank(y: Array, most: int) -> Indices:
    """Rows from the best to the worst, closer together among the good ones."""
    order = np.argsort(y, kind="stable")
    if len(y) <= most:
        return order
    steps = np.arange(most)
    return order[steps + (np.linspace(0, 1, most) ** 2 * (len(y) - most)).astype(int)]


def _coordinates(space: Space, name: str, params: Sequence[Params]) -> Array:
    """NaN where a trial lacks the parameter, and infinite where its value has no place here."""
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
