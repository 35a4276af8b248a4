"""Standard errors of a calibration's params, from the Jacobian of its residuals, as in nonlinear least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbmco._utils.types import Array, Mask
from fbmco.space import Categorical, Space, sample
from fbmco.surrogates import Data
from fbmco.surrogates.gp.jacobian import fit_jacobian
from fbmco.surrogates.gp.residuals import LengthWarp

UNIFORM_STD = 1 / math.sqrt(12)  # of a coordinate about which nothing is known
UNDETERMINED = 0.2  # a standard error, as a share of the range
_MIN_LEVELS = 12  # with fewer, a stepped parameter is a choice
_DRAWS = 100
_MAX_CONDITION = 1e6  # of the trials' offsets, beyond which they lie in a plane but for rounding


@dataclass(frozen=True)
class Linearization:
    """The residuals as a linear function of the `free` coordinates, about the trial at `centre`."""

    centre: Array
    free: Mask
    directions: Array  # (free, moves), an orthonormal basis of the moves that the space allows
    residuals: Array  # (n,), in units of the measurements' errors
    jacobian: Array  # (n, free)
    covariance: Array  # of the free coordinates, if the errors are independent and of that size
    doubt: float  # the factor by which the Jacobian's own uncertainty may change a standard error
    steps: Array  # (draws, free), from the centre to the least squares within the bounds

    @classmethod
    def at(cls, data: Data, row: int) -> Linearization | None:
        """Linearise about a row, or return None if too few trials differ from it in its numbers alone."""
        assert data.residuals is not None
        centre, own = data.x[row], data.residuals[row]
        free = numeric_axes(data.space, centre)
        usable = np.all((data.x == centre)[:, ~free], axis=1) & (np.arange(len(data)) != row)
        usable &= np.sqrt(data.y) <= max(LengthWarp.of(data).scale, 2 * math.sqrt(data.y[row]))  # not exploded
        offsets, changes = (data.x[usable] - centre)[:, free], data.residuals[usable] - own
        directions = allowed_directions(data.space, free)
        if len(offsets) <= free.sum() or not (changes.any() and _spans(offsets @ directions)):
            return None
        size = float(np.abs(changes).max())
        posterior = fit_jacobian(offsets, changes / size, own / size)
        residuals, jacobian = size * posterior.residuals, size * posterior.mean
        covariance = _covariance(jacobian, directions)
        jacobians = size * posterior.draw(_DRAWS, np.random.default_rng(0))
        ratios = _stds(_covariance(jacobians, directions)) / _stds(covariance)
        # A coordinate at a bound stays there if the least squares lie beyond it.
        is_held = (np.abs(centre[free] - 0.5) > 0.5 - 1e-6) & ((centre[free] - 0.5) * (jacobian.T @ residuals) < 0)
        jacobians[..., is_held] = 0
        return cls(
            centre=centre,
            free=free,
            directions=directions,
            residuals=own + (residuals - posterior.basis @ own) @ posterior.basis,
            jacobian=posterior.basis.T @ jacobian,
            covariance=covariance,
            doubt=float(np.quantile(np.maximum(ratios, 1 / ratios).max(axis=1), 0.9)),
            steps=-np.einsum("sij,sj->si", _covariance(jacobians, directions), residuals @ jacobians),
        )

    @property
    def shortfall(self) -> float:
        """How far the least squares lie from the centre, in standard errors."""
        return float(np.linalg.norm(self.jacobian @ np.median(self.steps, axis=0)))

    @cached_property
    def determined(self) -> Array:
        """An orthonormal basis, (n, k), of the combinations of residuals by which the data pin the params down."""
        axes, sizes, _ = np.linalg.svd(self.jacobian @ self.directions, full_matrices=False)
        return axes[:, sizes > 1 / UNDETERMINED]

    @property
    def stds(self) -> Array:
        """The standard errors of the free coordinates."""
        return _stds(self.covariance)

    def squares(self, x: Array) -> Array:
        """Predict the sum of squares, which is infinite where a choice differs from the centre's."""
        moves, root = (x - self.centre)[:, self.free], np.linalg.qr(self.jacobian).R
        squares = self.residuals @ self.residuals + 2 * moves @ (self.residuals @ self.jacobian)
        squares += np.sum((moves @ root.T) ** 2, axis=1)
        return np.where(np.all((x == self.centre)[:, ~self.free], axis=1), squares, np.inf)

    def distances(self, x: Array) -> Array:
        """Return the most standard errors by which a free coordinate differs from the centre's."""
        return np.max(np.abs(x - self.centre)[:, self.free] / self.stds, axis=1)


def numeric_axes(space: Space, point: Array) -> Mask:
    """Return the axes that are active at a point, and fine enough to have a derivative."""
    is_number = [not isinstance(dimension, Categorical) for dimension in space.dimensions.values()]
    return space.active(point[None])[0] & space.movable & (space.sizes >= _MIN_LEVELS) & is_number


def allowed_directions(space: Space, free: Mask) -> Array:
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
