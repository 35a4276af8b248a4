"""A model of the error of a sample average approximation, as a function of the params."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array, Indices, Rng
from fbmco.integration.coefficients import shrunk_alpha
from fbmco.integration.inputs import Inputs
from fbmco.mco.validation import folds
from fbmco.space import Real, Space
from fbmco.surrogates import GP, Data, Posterior

_MAX_VALUES = 800
_MIN_DISTANCE = 0.03
_FICTITIOUS = 256


@dataclass(frozen=True)
class Correction:
    """`weight` times the fit's mean over fictitious samples, less its mean over the common ones."""

    weight: float = 0.0
    fit: Posterior | None = None
    fictitious: Array | None = None
    common: Array | None = None

    def __call__(self, x: Array) -> Array:
        if self.fit is None or self.fictitious is None or self.common is None:
            return np.zeros(len(x))
        fictitious, common = (_table(self.fit, x, w).mean(axis=1) for w in (self.fictitious, self.common))
        return self.weight * (fictitious - common)


def fit_correction(
    space: Space, x: Array, inputs: Inputs, w: Array, values: Array, stacked: bool, rng: Rng
) -> Correction:
    """Fit to `values` (points of `x`, samples of `w`). If `stacked`, held-out samples decide the weight."""
    kept = _thinned(x, np.argsort(values.mean(axis=1)))[: max(_MAX_VALUES // len(w), 2)]
    x, values, common = x[kept], values[kept], inputs.unit(inputs.coordinates(w))
    prefix = max(space.names, key=len)  # which makes names that the space cannot have
    joint = Space(space.dimensions | {f"{prefix} {i}": Real(0, 1) for i in range(len(inputs))})
    data, sample_of = Data(joint, _pairs(x, common), values.ravel()), np.tile(np.arange(len(w)), len(x))
    fictitious = inputs.unit(inputs.sample_coordinates(_FICTITIOUS, "sobol", rng))
    weight = 1.0
    if stacked:
        predicted = np.empty_like(values)
        for held_out in folds(len(w), 4, rng):
            predicted[:, held_out] = _table(GP(warp=False).fit(data.take(~held_out[sample_of])), x, common[held_out])
        # Only differences between candidates decide the minimum, and only those between samples need correcting.
        weight = float(shrunk_alpha(_interaction(predicted)[None], _interaction(values), np.zeros((1, 1)))[0])
    return Correction(min(weight, 1.0), GP(warp=False).fit(data), fictitious, common)


def _thinned(x: Array, order: Indices) -> list[int]:
    """Return rows in this order, less those next to an earlier one.

    A search ends in a cluster, whose copies of the same few samples would make the fit far too confident.
    """
    kept: list[int] = []
    for row in order.tolist():
        if len(kept) < 2 or np.linalg.norm(x[kept] - x[row], axis=1).min() > _MIN_DISTANCE:
            kept.append(row)
    return kept


def _interaction(table: Array) -> Array:
    table = table - table.mean(axis=0)
    return (table - table.mean(axis=1, keepdims=True)).ravel()


def _pairs(x: Array, w: Array) -> Array:
    return np.c_[np.repeat(x, len(w), axis=0), np.tile(w, (len(x), 1))]


def _table(fit: Posterior, x: Array, w: Array) -> Array:
    return np.array([fit.warp.inverse(fit.predict(_pairs(point[None], w))[0]) for point in x])
