"""A fitted model conditioned on further observations, with no refitting.

It needs nothing of the model but its joint posterior, so pending points, reinterpolation and BoTorch's fantasies
work alike for exact, variational and ensemble models.
"""

from __future__ import annotations

from typing import Any

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from fbmco.errors import InvalidValue

EXACT = 1e-8  # the noise variance of an observation that has none, which keeps the algebra stable


class Conditioned(Model, FantasizeMixin):  # type: ignore[misc]
    """`sign` times the function of `base`, given values `y` (..., p) at `x` (..., p, d) with `variances` (p,).

    `noise` is the variance of a new observation. `train_inputs` are for the acquisitions that read them.
    """

    num_outputs = 1
    likelihood = None

    def __init__(
        self, base: Any, sign: int, noise: float, train_inputs: Tensor, x: Tensor, y: Tensor, variances: Tensor
    ) -> None:
        super().__init__()
        self.base = base
        self.train_inputs = (train_inputs,)
        self._sign = sign
        self._noise = noise
        self._x = x
        self._y = y
        self._variances = variances

    @property
    def batch_shape(self) -> torch.Size:
        return self._y.shape[:-1]

    def moments(self, at: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean (..., q) and the covariance (..., q, q) at points (..., q, d).

        With the base's joint moments μ and C: μ_a + C_ax (C_xx + Σ)⁻¹ (y - μ_x), and C_aa - C_ax (C_xx + Σ)⁻¹ C_xa.
        """
        count = self._x.shape[-2]
        joint = _joined(self._x, at, trailing=2)
        mean, covariance = _gaussian(self.base.posterior(joint), joint)
        mean = self._sign * mean
        if not count:
            return mean, covariance
        root = psd_safe_cholesky(covariance[..., :count, :count] + torch.diag(self._variances))
        cross = torch.linalg.solve_triangular(root, covariance[..., :count, count:], upper=False).mT
        innovation = torch.linalg.solve_triangular(root, (self._y - mean[..., :count])[..., None], upper=False)
        return mean[..., count:] + (cross @ innovation)[..., 0], covariance[..., count:, count:] - cross @ cross.mT

    def posterior(
        self, X: Tensor, output_indices: Any = None, observation_noise: Any = False, posterior_transform: Any = None
    ) -> Any:
        mean, covariance = self.moments(X)
        noise = torch.as_tensor(EXACT + self._noise * (observation_noise is True), dtype=mean.dtype)
        if isinstance(observation_noise, Tensor):
            noise = noise + observation_noise[..., 0]
        covariance = covariance + torch.diag_embed(noise.expand_as(mean))
        posterior = GPyTorchPosterior(MultivariateNormal(mean, to_linear_operator(covariance)))
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Conditioned:
        variance = self._noise if noise is None else float(noise.mean())
        variances = torch.cat([self._variances, X.new_full(X.shape[-2:-1], EXACT + variance)])
        x = _joined(self._x, X, trailing=2)
        y = _joined(self._y, Y[..., 0], trailing=1)
        return Conditioned(self.base, self._sign, self._noise, self.train_inputs[0], x, y, variances)


class _ConditionedPaths(SamplePath):  # type: ignore[misc]
    """The base model's sample paths, moved through the further observations by Matheron's rule."""

    def __init__(self, model: Conditioned, paths: SamplePath) -> None:
        super().__init__()
        self.model, self.paths = model, paths
        gram = _gaussian(model.base.posterior(model._x), model._x)[1] if len(model._x) else torch.eye(0).double()
        drawn = model._sign * paths(model._x) if len(model._x) else model._y
        self.weights = torch.linalg.solve(gram + torch.diag(model._variances), (model._y - drawn)[..., None])

    def forward(self, x: Tensor) -> Tensor:
        count, joint = len(self.model._x), _joined(self.model._x, x, trailing=2)
        cross = _gaussian(self.model.base.posterior(joint), joint)[1][..., count:, :count]
        return self.model._sign * self.paths(x) + (cross @ self.weights)[..., 0]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self.paths.set_ensemble_as_batch(ensemble_as_batch)


@DrawMatheronPaths.register(Conditioned)  # type: ignore[untyped-decorator]
def _draw_paths(model: Conditioned, **options: Any) -> SamplePath:
    return _ConditionedPaths(model, DrawMatheronPaths(model.base, **options))


def _joined(first: Tensor, second: Tensor, trailing: int) -> Tensor:
    """Concatenate along the axis of points, broadcasting the batch axes."""
    batch = torch.broadcast_shapes(first.shape[:-trailing], second.shape[:-trailing])
    return torch.cat([part.expand(*batch, *part.shape[-trailing:]) for part in (first, second)], dim=-trailing)


def _gaussian(posterior: Any, at: Tensor) -> tuple[Tensor, Tensor]:
    """Return a posterior's mean and covariance: for an ensemble, by the law of total variance."""
    if isinstance(getattr(posterior, "distribution", None), MultivariateNormal):
        means = posterior.distribution.mean
        within = posterior.distribution.covariance_matrix
        if means.dim() < at.dim():
            return means, within
        within = within.mean(dim=-3)
    elif hasattr(posterior, "values"):
        means = posterior.values[..., 0]
        within = 0.0
    else:
        raise InvalidValue(
            f"The model's posterior is a {type(posterior).__name__}, but it must be Gaussian or an ensemble. "
            "Drop its non-linear outcome transform."
        )
    deviations = means - means.mean(dim=-2, keepdim=True)
    return means.mean(dim=-2), within + deviations.mT @ deviations / means.shape[-2]
