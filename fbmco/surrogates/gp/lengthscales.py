"""The metric of a stationary kernel: a linear map of the features, with learned `theta`.

The prior on `theta` is normal about `start`.
"""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Array, Mask
from fbmco.space import Space
from fbmco.surrogates.features import of_descriptors, owners


class Lengthscales:
    """ARD lengthscales: one for each parameter, and one for its descriptors. `theta` is their logarithms."""

    def __init__(self, space: Space, length: float | Array = 0.25) -> None:
        """`length` is the prior's, for all parameters or for each."""
        groups, self.owners = np.unique(owners(space) + len(space) * of_descriptors(space), return_inverse=True)
        self.dim = len(groups)
        lengths = np.broadcast_to(length, len(space))[groups % len(space)]
        # Distances in the cube grow as sqrt(d), and so must lengthscales (Hvarfner et al., 2024).
        self.start = np.log(lengths * math.sqrt(space.modelled.sum()))

    def scale(self, theta: Array, a: Array) -> Array:
        return a * np.exp(-theta[self.owners])

    def gradient(self, theta: Array, a: Array, by_scaled: Array) -> Array:
        """Return a loss's gradient in `theta`, given its gradient in `scale(theta, a)`."""
        return -np.exp(-theta) * np.bincount(self.owners, np.einsum("ij,ij->j", a, by_scaled))


class RotatedLengthscales(Lengthscales):
    """Lengthscales whose directions are learned too, so that a valley need not follow an axis.

    The rotations, which follow the log lengthscales in `theta`, fill the map's logarithm off its diagonal, among the
    `rotated` features. They are in units of their prior standard deviation.
    """

    def __init__(self, space: Space, length: float, rotated: Mask, rotation_std: float) -> None:
        super().__init__(space, length)
        self._rotation_std = rotation_std
        self._rotated = np.flatnonzero(rotated)
        self._pairs = np.triu_indices(len(self._rotated), 1)
        self.start = np.r_[self.start, np.zeros(len(self._pairs[0]))]
        self._latest: tuple[bytes, tuple[Array, Array, Array]] | None = None

    def scale(self, theta: Array, a: Array) -> Array:
        if a.shape[1] == len(self._rotated):
            return a @ self._exponential(theta)[0]
        scaled = super().scale(theta, a)  # one-hot features can be thousands, and must stay out of any matrix
        scaled[:, self._rotated] = a[:, self._rotated] @ self._exponential(theta)[0]
        return scaled

    def gradient(self, theta: Array, a: Array, by_scaled: Array) -> Array:
        """Differentiate the matrix exponential in its eigenbasis, by divided differences of `exp`."""
        _, values, vectors = self._exponential(theta)
        half_gaps = np.abs(values[:, None] - values) / 2 + 1e-12
        differences = np.exp((values[:, None] + values) / 2) * np.sinh(half_gaps) / half_gaps
        by_map = a.take(self._rotated, axis=1).T @ by_scaled.take(self._rotated, axis=1)
        by_logarithm = vectors @ (vectors.T @ by_map @ vectors * differences) @ vectors.T
        by_diagonal = np.exp(-theta[self.owners]) * np.einsum("ij,ij->j", a, by_scaled)
        by_diagonal[self._rotated] = by_logarithm.diagonal()
        by_rotations = self._rotation_std * (by_logarithm + by_logarithm.T)[self._pairs]
        return np.concatenate([-np.bincount(self.owners, by_diagonal), by_rotations])

    def _exponential(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the rotated features' map, and its logarithm's eigenpairs. A search repeats `theta`, so it is kept."""
        if self._latest is None or self._latest[0] != theta.tobytes():
            logarithm = np.diag(-theta[self.owners[self._rotated]])
            logarithm[self._pairs] = logarithm.T[self._pairs] = self._rotation_std * theta[self.dim :]
            values, vectors = np.linalg.eigh(logarithm)
            self._latest = theta.tobytes(), ((vectors * np.exp(values)) @ vectors.T, values, vectors)
        return self._latest[1]
