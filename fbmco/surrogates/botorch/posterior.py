"""A fitted BoTorch model as a `Posterior`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from botorch.models.likelihoods.sparse_outlier_noise import SparseOutlierNoise
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, _OneDimensionalLikelihood
from gpytorch.models import ExactGP

from fbmco._utils.types import Array, Rng
from fbmco.space import sample
from fbmco.surrogates.base import Data, Oracles, Posterior
from fbmco.surrogates.botorch.conditioned import EXACT, Conditioned
from fbmco.surrogates.botorch.training import Build, latent_gp, train
from fbmco.surrogates.features import features
from fbmco.surrogates.torch_tools import isolated_torch_state, tensor
from fbmco.surrogates.warp import Warp

_CHUNK = 256  # points in one joint posterior, whose cost is their number squared
_MAX_EXACT = 300
_ANCHORS = 512


class BoTorchPosterior(Posterior):
    """The posterior of `model`, which was fitted to `trained_on`.

    It interpolates the *exact* values, whose `stderr` is 0, whatever noise the model has. Those are the fantasies at
    pending points, and reinterpolated values.
    """

    def __init__(self, data: Data, warp: Warp, model: Any, build: Build, trained_on: Data) -> None:
        self.model = model
        self._build = build
        self._trained_on = trained_on
        super().__init__(data, warp, _noise(model, trained_on))
        rows = np.flatnonzero(data.stderr == 0)
        fantasies_then_best = np.lexsort((data.y[rows], rows < len(trained_on)))
        self._exact = data.take(rows[fantasies_then_best[:_MAX_EXACT]])
        self._current = self._conditioned(self._exact, sign=1)

    @classmethod
    def fit(cls, build: Build, data: Data, warp: Warp) -> BoTorchPosterior:
        return cls(data, warp, train(build, data), build, data)

    def inputs(self, x: Array) -> Array:
        """Map points to the model's inputs."""
        return features(self.data.space, x)

    def predict(self, x: Array) -> tuple[Array, Array]:
        def marginals(chunk: torch.Tensor) -> torch.Tensor:
            mean, covariance = self._current.moments(chunk)
            return torch.stack([mean, covariance.diagonal()])

        mean, variance = self._in_chunks(marginals, x)
        return mean, np.maximum(variance, 1e-14)

    def draw(self, count: int, rng: Rng) -> Oracles:
        """Draw pathwise where BoTorch can, as for RBF and Matérn kernels, and otherwise at anchor points."""
        paths = self._paths(count, int(rng.integers(2**31)))
        if paths is None:
            return self._anchored(count, rng)
        if not len(self._exact):
            return paths
        # Matheron's rule once more, which moves the model's own draws through the exact values.
        unconditioned = self._conditioned(self._exact.take(np.empty(0, dtype=int)), sign=1)
        exact = self._exact.x
        gram = self._covariance(unconditioned, exact, exact) + EXACT * np.eye(len(exact))
        weights = np.linalg.solve(gram, (self._exact.y - paths(exact)).T).T
        return lambda x: paths(x) + weights @ self._covariance(unconditioned, exact, x)

    def given(self, data: Data) -> BoTorchPosterior:
        """Condition on new data. The model is refitted unless they differ from its own only by exact values."""
        fitted = self._trained_on
        count = len(fitted)
        is_exact = data.stderr == 0
        extends = np.array_equal(data.x[:count], fitted.x) and is_exact[count:].all()
        if extends and np.all(is_exact[:count] | (data.y[:count] == fitted.y)):
            return BoTorchPosterior(data, self.warp, self.model, self._build, fitted)
        return BoTorchPosterior(data, self.warp, train(self._build, data, like=self.model), self._build, data)

    def to_botorch(self, *, negate: bool = False) -> Any:
        """Return a BoTorch model of `inputs(x)`, in model units. BoTorch's acquisitions need `negate=True`."""
        if not (negate or len(self._exact)):
            return self.model
        return self._conditioned(self._exact, sign=-1 if negate else 1)

    def _conditioned(self, exact: Data, sign: int) -> Conditioned:
        evaluated = tensor(self.inputs(self.data.x))
        x = tensor(self.inputs(exact.x))
        variances = tensor(np.full(len(exact), EXACT))
        return Conditioned(self.model, sign, self.noise, evaluated, x, tensor(sign * exact.y), variances)

    def _paths(self, count: int, seed: int) -> Oracles | None:
        with isolated_torch_state(seed), torch.no_grad():
            probe = tensor(self.inputs(self.data.x[:4]))
            try:
                if not _is_its_parts(latent_gp(self.model), probe):
                    return None
                paths = draw_matheron_paths(self.model, torch.Size([count]))
                if paths(probe).shape != (count, len(probe)):  # an ensemble
                    return None
            except Exception:  # BoTorch has no one error for a model or a kernel that it has no paths for
                return None
        return lambda x: self._in_chunks(paths, x)

    def _anchored(self, count: int, rng: Rng) -> Oracles:
        """Draw jointly at points that cover the space and the best trials, and interpolate between them."""
        best = self.data.x[np.argsort(self.data.y, kind="stable")[: _ANCHORS // 8]]
        anchors = np.vstack([best, sample(self.data.space, _ANCHORS - len(best), rng)])
        values, vectors = np.linalg.eigh(self._covariance(self._current, anchors, anchors))
        # Negative eigenvalues show how large rounding is, and those of that size would only amplify it.
        kept = values > max(1e-6 * values[-1], -values[0], 1e-12)
        weights = rng.standard_normal((count, int(kept.sum()))) @ (vectors[:, kept] / np.sqrt(values[kept])).T
        return lambda x: self.predict(x)[0] + weights @ self._covariance(self._current, anchors, x)

    def _covariance(self, model: Conditioned, rows: Array, columns: Array) -> Array:
        first = tensor(self.inputs(rows))

        def block(chunk: torch.Tensor) -> torch.Tensor:
            _, joint = model.moments(torch.cat([first, chunk]))
            return joint[: len(first), len(first) :]

        return self._in_chunks(block, columns)

    def _in_chunks(self, function: Callable[[torch.Tensor], torch.Tensor], x: Array) -> Array:
        with isolated_torch_state(0), torch.no_grad():
            return torch.cat([function(chunk) for chunk in tensor(self.inputs(x)).split(_CHUNK)], dim=-1).numpy()


def _noise(model: Any, trained_on: Data) -> float:
    """Return the noise variance of a new observation."""
    # A robust model adds its outliers' variances at the exact training inputs, and its fixed noise needs as many.
    is_robust = any(isinstance(part, SparseOutlierNoise) for part in model.modules())
    at = tensor(features(trained_on.space, trained_on.x[: None if is_robust else 16]) + 1e-9 * is_robust)
    with isolated_torch_state(0), torch.no_grad():
        warnings.simplefilter("ignore", InputDataWarning)  # that the outliers are left out
        if isinstance(likelihood := getattr(model, "likelihood", None), _OneDimensionalLikelihood):  # not Gaussian
            return float(likelihood(model.posterior(at).mean[..., 0]).variance.mean())
        try:
            observed = model.posterior(at, observation_noise=True).variance
        except NotImplementedError:  # a model without a likelihood
            return 0.0
        return max(float((observed - model.posterior(at).variance).mean()), 0.0)


def _is_its_parts(gp: Any, at: torch.Tensor) -> bool:
    """BoTorch's paths read the mean, the kernel and plain noise. They would miss a deep kernel, or outliers."""
    if isinstance(gp, ExactGP) and type(gp.likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
        return False
    prior = gp.forward(at)
    same_mean = torch.allclose(prior.mean, gp.mean_module(at))
    return bool(same_mean and torch.allclose(prior.covariance_matrix, gp.covar_module(at).to_dense()))
