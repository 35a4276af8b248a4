"""Standard errors of a calibration's params, from the Jacobian of its residuals, as in nonlinear least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array, Mask
from fbmco.space import Categorical, Space, sample
from fbmco.surrogates import Data
from fbmco.surrogates.gp.jacobian import fit_jacobian
from fbmco.surrogates.gp.residuals import LengthWarp

UNIFORM_STD = 1 / math.sqrt(12)  # of a coordinate about which nothing is known
_MIN_LEVELS = 12  # with fewer, a stepped parameter is a choice
_DRAWS = 100
_MAX_CONDITION = 1e6  # of the trials' offsets, beyond which they lie in a plane but for rounding


@dataclass(frozen=True)
class Linearization:
    """The residuals as a linear function of the `free` coordinates, about the trial at `centre`."""

    centre: Array
    free: Mask
    residuals: Array  # (k,), the part that the params can change, in units of the measurements' errors
    jacobian: Array  # (k, free)
    rest: float  # the sum of squares that they cannot change
    covariance: Array  # of the free coordinates
    doubt: float  # the factor by which the Jacobian's own uncertainty may change a standard error
    shortfall: float  # how far the least squares lie from the centre, in standard errors

    @classmethod
    def at(cls, data: Data, row: int) -> Linearization | None:
        """Linearise about a row, or return None if too few trials differ from it in its numbers alone."""
        assert data.residuals is not None
        centre, own = data.x[row], data.residuals[row]
        free = numeric_axes(data.space, centre)
        usable = np.all((data.x == centre)[:, ~free], axis=1) & (np.arange(len(data)) != row)
        usable &= np.sqrt(data.y) <= max(LengthWarp.of(data).scale, 2 * math.sqrt(data.y[row]))  # not exploded
        offsets, changes = (data.x[usable] - centre)[:, free], data.residuals[usable] - own
        directions = _directions(data.space, free)
        if len(offsets) <= free.sum() or not (changes.any() and _spans(offsets @ directions)):
            return None
        size = float(np.abs(changes).max())
        posterior = fit_jacobian(offsets, changes / size, own / size)
        residuals, jacobian = size * posterior.residuals, size * posterior.mean
        covariance = _covariance(jacobian, directions)
        drawn = _covariance(size * posterior.draw(_DRAWS, np.random.default_rng(0)), directions)
        ratios = _stds(drawn) / _stds(covariance)
        gradient = jacobian.T @ residuals
        return cls(
            centre=centre,
            free=free,
            residuals=residuals,
            jacobian=jacobian,
            rest=max(float(data.y[row] - residuals @ residuals), 0.0),
            covariance=covariance,
            doubt=float(np.quantile(np.maximum(ratios, 1 / ratios).max(axis=1), 0.9)),
            shortfall=math.sqrt(max(float(gradient @ covariance @ gradient), 0.0)),
        )

    @property
    def stds(self) -> Array:
        """The standard errors of the free coordinates."""
        return _stds(self.covariance)

    def squares(self, x: Array) -> Array:
        """Predict the sum of squares, which is infinite where a choice differs from the centre's."""
        squares = self.rest + np.sum((self.residuals + (x - self.centre)[:, self.free] @ self.jacobian.T) ** 2, axis=1)
        return np.where(np.all((x == self.centre)[:, ~self.free], axis=1), squares, np.inf)

    def distances(self, x: Array) -> Array:
        """Return the most standard errors by which a free coordinate differs from the centre's."""
        return np.max(np.abs(x - self.centre)[:, self.free] / self.stds, axis=1)


def numeric_axes(space: Space, point: Array) -> Mask:
    """Return the axes that are active at a point, and fine enough to have a derivative."""
    is_number = [not isinstance(dimension, Categorical) for dimension in space.dimensions.values()]
    return space.active(point[None])[0] & space.movable & (space.sizes >= _MIN_LEVELS) & is_number


def _directions(space: Space, free: Mask) -> Array:
    """Return an orthonormal basis of the moves that the space's equalities allow, such as a mixture's total."""
    if not space.linear.equalities.any():
        return np.eye(free.sum())
    x = sample(space, 10 * len(space), np.random.default_rng(0))[:, free]
    _, sizes, axes = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return axes[sizes > 1e-6 * sizes[0]].T


def _spans(offsets: Array) -> bool:
    """Return whether trials leave the centre in every direction. If not, a slope of 0 would only be the prior's."""
    return bool(offsets.any() and np.linalg.cond(offsets) < _MAX_CONDITION)


def _covariance(jacobians: Array, directions: Array) -> Array:
    """Return (JᵀJ)⁻¹, with a variance of at most 1 in directions that the data do not determine."""
    projected = jacobians @ directions
    padding = np.zeros((*projected.shape[:-2], directions.shape[1], directions.shape[1]))  # if there are few residuals
    _, sizes, axes = np.linalg.svd(np.concatenate([projected, padding], axis=-2), full_matrices=False)
    root = axes / np.maximum(sizes, 1)[..., None] @ directions.T
    return np.swapaxes(root, -1, -2) @ root


def _stds(covariances: Array) -> Array:
    return np.clip(np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1)), 1e-150, UNIFORM_STD)
