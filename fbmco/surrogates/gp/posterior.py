"""A Gaussian process conditioned on data."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fbmco._utils.global_state import isolated_imports
from fbmco._utils.types import Array, Memory, Rng
from fbmco.space import sample
from fbmco.surrogates.base import Data, Oracles, Posterior
from fbmco.surrogates.features import features
from fbmco.surrogates.gp.kernels import Kernel
from fbmco.surrogates.gp.likelihood import JITTER, Cholesky, noise_variances
from fbmco.surrogates.warp import Warp

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP


class GPPosterior(Posterior):
    """A Gaussian process conditioned on data, as `GP.fit` returns it.

    Args:
        data: The data, in model units.
        warp: The map from the objective's units to model units.
        kernel: The covariance function.
        theta: The kernel's hyperparameters, as one vector.
        nugget: The noise variance of a value that has no `stderr`, in model units.
        memory: JSON data from which the next fit starts.
    """

    def __init__(self, data: Data, warp: Warp, kernel: Kernel, theta: Array, nugget: float, memory: Memory) -> None:
        noise = noise_variances(data.stderr, nugget)
        # With every error told, a new observation's is taken to be a typical one.
        typical = nugget + JITTER if np.isnan(data.stderr).any() else float(np.median(noise))
        super().__init__(data, warp, typical, memory)
        self.kernel = kernel
        self.theta = theta
        self.nugget = nugget
        self._inputs = self.inputs(data.x)
        self.factor = Cholesky(kernel.cross(theta, self._inputs, self._inputs), noise, data.y)
        self._root = self.factor.inverse_root()

    def inputs(self, x: Array) -> Array:
        """Map points to the inputs of the kernel and of the BoTorch model.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            The inputs, shape (n, features).
        """
        return self.kernel.embed(features(self.data.space, x))

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Return the mean m + k·w (Rasmussen and Williams, 2006, Eq. 2.25) and the variance."""
        cross, variance = self.covariances(x)
        return self.factor.mean + cross @ self.factor.weights, variance

    def covariances(self, x: Array) -> tuple[Array, Array]:
        """Compute the two parts of a prediction (Rasmussen and Williams, 2006, Eq. 2.26).

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            The prior covariances k with the data, shape (n, len(data)), and the posterior variance k(x, x) - |L⁻¹k|²,
                shape (n,).
        """
        a = self.inputs(x)
        cross = self.kernel.cross(self.theta, a, self._inputs)
        explained = cross @ self._root.T
        variance = self.kernel.diagonal(self.theta, a) - np.einsum("ij,ij->i", explained, explained)
        return cross, np.maximum(variance, 1e-4 * JITTER)

    def covariances_with(self, points: Array) -> Callable[[Array], tuple[Array, Array, Array]]:
        """Prepare to compute posterior covariances with some points.

        Args:
            points: Points in the unit cube, shape (m, d).

        Returns:
            A function from other points, shape (n, d), to their means and variances, each of shape (n,), and their
                covariances with `points`, shape (n, m).
        """
        count, inputs = len(self.data), np.vstack([self._inputs, self.inputs(points)])
        explained_there = self._root @ self.covariances(points)[0].T

        def covariances(x: Array) -> tuple[Array, Array, Array]:
            a = self.inputs(x)
            cross = self.kernel.cross(self.theta, a, inputs)
            explained = cross[:, :count] @ self._root.T
            variance = self.kernel.diagonal(self.theta, a) - np.einsum("ij,ij->i", explained, explained)
            mean = self.factor.mean + cross[:, :count] @ self.factor.weights
            return mean, np.maximum(variance, 0), cross[:, count:] - explained @ explained_there

        return covariances

    def draw(self, count: int, rng: Rng) -> Oracles:
        """Draw from the prior, and condition on the data by Matheron's rule (Wilson et al., 2020).

        With a prior draw g and noise ε, that is f(x) = m + g(x) + k(x, X) (K + Σ)⁻¹ (y - m - g(X) - ε).
        """
        space = self.data.space
        factor = self.factor

        def anchors() -> Array:
            return np.vstack([self._inputs, self.inputs(sample(space, 512, rng))])

        prior = self.kernel.draw_prior(self.theta, anchors, count, rng)
        observed = prior(self._inputs) + np.sqrt(factor.noise) * rng.standard_normal((count, len(self.data)))
        weights = factor.weights - factor.solve(observed.T).T

        def oracles(x: Array) -> Array:
            a = self.inputs(x)
            return factor.mean + prior(a) + weights @ self.kernel.cross(self.theta, a, self._inputs).T

        return oracles

    def given(self, data: Data) -> GPPosterior:
        return GPPosterior(data, self.warp, self.kernel, self.theta, self.nugget, self.memory)

    def to_botorch(self, *, negate: bool = False) -> SingleTaskGP:
        """Export the posterior to BoTorch.

        Args:
            negate: Whether to model the negated values, as BoTorch's acquisition functions maximise.

        Returns:
            An equivalent model of `inputs(x)`, in model units.
        """
        with isolated_imports():
            from fbmco.surrogates.gp.export import as_gpytorch, botorch_model

        sign = -1 if negate else 1
        module = as_gpytorch(self.kernel, self.theta)
        return botorch_model(self._inputs, sign * self.data.y, self.factor.noise, sign * self.factor.mean, module)
