"""An earlier study, as much of it as a new one needs, and a model of it in the new one's space."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fbmco._types import Array, Indices, Mask, Params
from fbmco.errors import InvalidValue
from fbmco.space import Integer, Space
from fbmco.surrogates import Data, features
from fbmco.surrogates.features import owners
from fbmco.surrogates.gp.kernels import Stationary
from fbmco.surrogates.gp.metrics import Lengthscales
from fbmco.surrogates.gp.model import fit_gp

MERIT = ""  # among a source's scores: its ranking by all its goals. No metric can have this name.
_MOST_TRIALS = 2000
_CENTRES = 128
_OVERHANG = 0.5  # of a range; a trial further out says nothing of what lies within


@dataclass(frozen=True)
class Source:
    """Its trials' params, and normal scores of their ranks by each metric: lower is better, and NaN unknown.

    Ranks make it blind to units, and to any other monotonic change of the values.
    """

    name: str
    params: Sequence[Params]
    scores: Mapping[str, Sequence[float]]

    @classmethod
    def of(cls, name: str, params: Sequence[Params], losses: Mapping[str, Array]) -> Source:
        """An infinite loss stands for a failure, which ranks last."""
        scores = {metric: normal_scores(values) for metric, values in losses.items()}
        rows = _spread_by_rank(scores[MERIT], _MOST_TRIALS)
        return cls(
            name, [params[row] for row in rows], {metric: each[rows].tolist() for metric, each in scores.items()}
        )


class Placed:
    """The trials of a source that fit a space, as points of it.

    A parameter that it lacks is `unknown`, as is one whose values nearly all lie outside the space.
    """

    def __init__(self, source: Source, space: Space) -> None:
        self.space = space
        self._source = source
        x = np.column_stack([_coordinates(space, name, source.params) for name in space.names])
        misfits = np.abs(x - 0.5) > 0.5 + _OVERHANG
        self.unknown = np.sum(~misfits & ~np.isnan(x), axis=0) < np.maximum(misfits.sum(axis=0) / 9, 1)
        self.unknown |= ~space.modelled
        self._rows = np.flatnonzero(~misfits[:, ~self.unknown].any(axis=1) & ~self.unknown.all())
        x = np.where(np.isfinite(x) & ~self.unknown, x, 0.5)[self._rows]
        self.x = np.where(space.active(x), x, 0.5)
        self._models: dict[bytes, Prediction | None] = {}

    def scores(self, metric: str) -> Array:
        scores = self._source.scores.get(metric)
        return np.full(len(self.x), np.nan) if scores is None else np.array(scores, dtype=float)[self._rows]

    def prediction(self, metric: str) -> Prediction | None:
        """None without two different values to learn from."""
        y = self.scores(metric)
        if y.tobytes() not in self._models:
            known = ~np.isnan(y)
            data = Data(self.space, self.x[known], y[known], noisy=True)
            self._models[y.tobytes()] = Prediction(data, self.unknown) if len(data) and data.informative else None
        return self._models[y.tobytes()]


class Prediction:
    """The mean of a GP of a source's scores, as a function of features.

    Every trial counts, but through a fixed number of centres (the subset of regressors), so it stays cheap.
    """

    def __init__(self, data: Data, unknown: Mask) -> None:
        self._known = ~unknown[owners(data.space)]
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
    """The standard normal's quantile at each value's rank. Equal values share their middle rank, and NaN stays."""
    known = np.sort(values[~np.isnan(values)])
    ranks = (np.searchsorted(known, values, "left") + np.searchsorted(known, values, "right")) / 2
    return np.where(np.isnan(values), np.nan, special.ndtri(ranks / max(len(known), 1)))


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
