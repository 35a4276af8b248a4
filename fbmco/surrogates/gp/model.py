"""The Gaussian process surrogate."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fbmco._checks import check_option
from fbmco._manners import tidy_imports
from fbmco._types import Array, Memory, Rng
from fbmco.errors import InvalidValue
from fbmco.space import sample
from fbmco.surrogates.base import Data, Oracles, Posterior, Surrogate
from fbmco.surrogates.features import features, owners
from fbmco.surrogates.gp.kernels import SMOOTHNESS, Kernel, Stationary
from fbmco.surrogates.gp.likelihood import JITTER, Factor, Hyperparameters, Likelihood, noise_variances
from fbmco.surrogates.gp.metrics import Lengthscales
from fbmco.surrogates.warp import Bend, Warp

if TYPE_CHECKING:
    import gpytorch
    from botorch.models import SingleTaskGP

_MOST_TO_LEARN_FROM = 300  # more values barely move the hyperparameters, and cost n^3


@dataclass(frozen=True)
class GP(Surrogate):
    """A Gaussian process with a constant mean and maximum a posteriori hyperparameters.

    `kernel` is "matern52", "matern32", "rbf", or a GPyTorch kernel on the space's `features`.
    `nugget` says whether to fit a noise level or to interpolate; by default it interpolates only
    where the data promise no noise. A value's own `stderr` takes the nugget's place.
    `warp` says whether to learn a logarithmic `Warp` of the values.
    """

    kernel: str | gpytorch.kernels.Kernel = "matern52"
    _: KW_ONLY
    nugget: bool | None = None
    warp: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.kernel, str):
            check_option("kernel", self.kernel, SMOOTHNESS)
        elif not hasattr(self.kernel, "named_priors"):
            raise InvalidValue(f"kernel must be a name or a GPyTorch kernel, but is {self.kernel!r}.")

    def fit(self, data: Data) -> GPPosterior:
        nugget = data.noisy is not False if self.nugget is None else self.nugget
        return fit_gp(data, self._kernel(data), nugget, "log" if self.warp else None)

    def _kernel(self, data: Data) -> Kernel:
        if isinstance(self.kernel, str):
            return Stationary(SMOOTHNESS[self.kernel], Lengthscales(owners(data.space)))
        with tidy_imports():
            from fbmco.surrogates.gp.user_kernel import UserKernel

        return UserKernel(self.kernel, len(owners(data.space)))


def fit_gp(data: Data, kernel: Kernel, nugget: bool, bend: Bend | None) -> GPPosterior:
    if bend == "log" and data.pivot is not None:
        bend = "signed"
    likelihood = Likelihood(thinned(data), kernel, nugget, bend)
    warm = _usable(data.warm_start.get("hyperparameters"), likelihood)
    age = 1 if warm is None else data.warm_start.get("age", 0) + 1
    # A few steps are enough, as the next fit goes on from there. A warm start alone can stay in a poor
    # optimum for good, so the search also starts afresh whenever its age has doubled.
    fits = [] if warm is None else [likelihood.minimize(warm, 12)]
    if warm is None or (age >= 8 and age.bit_count() == 1):
        fits.append(likelihood.minimize(likelihood.start, 50))
    loss, vector = min(fits, key=lambda fit: fit[0])
    found = Hyperparameters.unpack(vector)
    warp = likelihood.warp(found)
    memory = {"hyperparameters": vector.tolist(), "loss": loss, "age": age}
    return GPPosterior(data.warped(warp), warp, kernel, found.theta, likelihood.nugget(found), memory)


class GPPosterior(Posterior):
    """A GP conditioned on data, factored once."""

    def __init__(self, data: Data, warp: Warp, kernel: Kernel, theta: Array, nugget: float, memory: Memory) -> None:
        noise = noise_variances(data.stderr, nugget)
        # With every error told, a new observation's is taken to be a typical one.
        typical = nugget + JITTER if np.isnan(data.stderr).any() else float(np.median(noise))
        super().__init__(data, warp, typical, memory)
        self.kernel = kernel
        self.theta = theta
        self.nugget = nugget
        self._inputs = self.inputs(data.x)
        self.factor = Factor(kernel.cross(theta, self._inputs, self._inputs), noise, data.y)
        self._root = self.factor.inverse_root()

    def inputs(self, x: Array) -> Array:
        """Points as the kernel, and the BoTorch model, take them."""
        return self.kernel.embed(features(self.data.space, x))

    def predict(self, x: Array) -> tuple[Array, Array]:
        """μ = m + k·w and σ² = k(x, x) - |L⁻¹k|² (Rasmussen and Williams, 2006, Eqs. 2.25 and 2.26)."""
        a = self.inputs(x)
        cross = self.kernel.cross(self.theta, a, self._inputs)
        explained = cross @ self._root.T
        variance = self.kernel.diagonal(self.theta, a) - np.einsum("ij,ij->i", explained, explained)
        return self.factor.mean + cross @ self.factor.weights, np.maximum(variance, 1e-4 * JITTER)

    def draw(self, count: int, rng: Rng) -> Oracles:
        """Draws from the prior, moved through the data by Matheron's rule (Wilson et al., 2020).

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
        """This posterior as a BoTorch model of `inputs(x)`, in model units.

        BoTorch maximises, so its acquisitions want `negate=True`.
        """
        with tidy_imports():
            from fbmco.surrogates.gp.export import as_gpytorch, botorch_model

        sign = -1 if negate else 1
        module = as_gpytorch(self.kernel, self.theta)
        mean = sign * self.factor.mean
        noise = self.factor.noise
        return botorch_model(self._inputs, sign * self.data.y, noise, mean, module)


def thinned(data: Data) -> Data:
    """Values evenly spaced in rank, from the best to the worst."""
    if len(data) <= _MOST_TO_LEARN_FROM:
        return data
    ranks = np.linspace(0, len(data) - 1, _MOST_TO_LEARN_FROM).astype(int)
    return data.take(np.argsort(data.y, kind="stable")[ranks])


def _usable(remembered: Any, likelihood: Likelihood) -> Array | None:
    if not isinstance(remembered, list) or len(remembered) != len(likelihood.start):
        return None
    return np.clip(np.array(remembered, dtype=float), likelihood.bounds[:, 0], likelihood.bounds[:, 1])
