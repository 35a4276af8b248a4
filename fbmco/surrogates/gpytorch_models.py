"""The GP as GPyTorch and BoTorch objects. Importing this loads torch."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.settings import validate_input_scaling
from gpytorch.constraints import Positive
from gpytorch.kernels import MaternKernel, PolynomialKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.priors import NormalPrior
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from fbmco._types import Array, Rng
from fbmco.errors import InvalidValue
from fbmco.surrogates.base import Oracles
from fbmco.surrogates.kernels import Stationary
from fbmco.surrogates.metrics import Tilted
from fbmco.surrogates.trend import WithTrends


def tensor(values: Any) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64)


class _Mapped(gpytorch.kernels.Kernel):  # type: ignore[misc]
    """A kernel of the first columns of its inputs, times a matrix."""

    def __init__(self, base: gpytorch.kernels.Kernel, matrix: torch.Tensor) -> None:
        super().__init__(active_dims=range(len(matrix)))
        self.base, self.matrix = base, matrix

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, **options: Any) -> Any:
        return self.base.forward(x1 @ self.matrix, x2 @ self.matrix, **options)


def stationary_module(kernel: Stationary, theta: Array) -> ScaleKernel:
    """A built-in kernel with its priors, which are normal in the logarithms."""
    family = RBFKernel if math.isinf(kernel.smoothness) else partial(MaternKernel, kernel.smoothness)
    metric, prior = kernel.metric, NormalPrior(tensor(kernel.start[:-1]), tensor(kernel.widths[:-1]))
    if isinstance(metric, Tilted):
        base = _Mapped(family(), torch.linalg.matrix_exp(tensor(metric.logarithm(theta[:-1])))).double()
        base.base.lengthscale = tensor(1.0)
        base.register_prior("metric_prior", prior, lambda _: tensor(theta[:-1]))
    else:
        base = family(ard_num_dims=len(metric.owners), active_dims=range(len(metric.owners))).double()
        base.lengthscale = tensor(np.exp(theta[metric.owners]))
        first_columns = np.unique(metric.owners, return_index=True)[1].tolist()
        base.register_prior("log_lengthscale_prior", prior, lambda m: m.lengthscale[..., first_columns].log())
    module = ScaleKernel(base).double()
    module.outputscale = tensor(np.exp(theta[-1]))
    return _with_variance_prior(module, kernel.start[-1], kernel.widths[-1])


def trend_module(kernel: WithTrends, theta: Array) -> Any:
    total = stationary_module(kernel.base, theta[: kernel.split])
    for index, (trend, columns) in enumerate(zip(kernel.trends, kernel.columns, strict=True), kernel.split):
        polynomial = PolynomialKernel(trend.power, active_dims=range(columns.start, columns.stop))
        module = ScaleKernel(polynomial).double()
        polynomial.offset, module.outputscale = tensor(1e-300), tensor(np.exp(theta[index]))
        total = total + _with_variance_prior(module, kernel.start[index], kernel.width)
    return total


def _with_variance_prior(module: ScaleKernel, centre: float, width: float) -> ScaleKernel:
    prior = NormalPrior(tensor(centre), tensor(width))
    module.register_prior("log_outputscale_prior", prior, lambda m: m.outputscale.log())
    return module


def botorch_model(x: Array, y: Array, noise: Array, mean: float, kernel: Any) -> SingleTaskGP:
    if np.ptp(noise) == 0:
        likelihood = GaussianLikelihood(noise_constraint=Positive()).double()
        likelihood.noise = tensor(noise[:1])
    else:
        with gpytorch.settings.min_fixed_noise(double_value=0.0):
            likelihood = FixedNoiseGaussianLikelihood(tensor(noise))
    with validate_input_scaling(False):
        model = SingleTaskGP(
            tensor(x), tensor(y)[:, None], likelihood=likelihood, covar_module=kernel, outcome_transform=None
        )
    model.mean_module.constant = tensor(mean)
    return model.eval()


class UserKernel:
    """Any GPyTorch kernel as a `Kernel`: `theta` is its raw parameters, and autograd gives gradients."""

    def __init__(self, module: gpytorch.kernels.Kernel, width: int) -> None:
        for part in (module, *module.sub_kernels()):
            columns = getattr(part, "ard_num_dims", None)
            selects = any(k.active_dims is not None for k in (module, *module.sub_kernels()))
            if columns not in (None, width) and not selects:
                raise InvalidValue(
                    f"The kernel has ard_num_dims={columns}, but this space has {width} features. "
                    f"Use ard_num_dims={width}."
                )
        self._module = copy.deepcopy(module).double()
        self._parameters = [p for p in self._module.parameters() if p.requires_grad]
        self.start = parameters_to_vector(self._parameters).detach().numpy() if self._parameters else np.empty(0)
        # Under softplus these raw values are 3e-4 and 100, beyond any use on the unit cube.
        self.bounds = np.c_[np.minimum(self.start, -8.0), np.maximum(self.start, 100.0)]

    def embed(self, a: Array) -> Array:
        return a

    def gram(self, a: Array) -> Callable[[Array], tuple[Array, Callable[[Array], Array]]]:
        def at(theta: Array) -> tuple[Array, Callable[[Array], Array]]:
            with torch.enable_grad():
                gram = self._at(theta)(tensor(a)).to_dense()
            return gram.detach().numpy(), lambda outer: self._gradient(gram, tensor(outer))

        return at

    def cross(self, theta: Array, a: Array, b: Array) -> Array:
        with torch.no_grad():
            return self._at(theta)(tensor(a), tensor(b)).to_dense().numpy()

    def diagonal(self, theta: Array, a: Array) -> Array:
        with torch.no_grad():
            return self._at(theta)(tensor(a), diag=True).numpy()

    def penalty(self, theta: Array) -> tuple[float, Array]:
        with torch.enable_grad():
            priors = self._at(theta).named_priors()
            total = -sum((prior.log_prob(get(m)).sum() for _, m, prior, get, _ in priors), tensor(0.0))
        return total.item(), self._gradient(total, tensor(1.0))

    def draw_prior(self, theta: Array, anchors: Callable[[], Array], count: int, rng: Rng) -> Oracles:
        """An exact draw at the anchors, interpolated between them: no spectrum is needed."""
        points = anchors()
        values, vectors = np.linalg.eigh(self.cross(theta, points, points))
        kept = values > 1e-12 * values[-1]
        weights = rng.standard_normal((count, int(kept.sum()))) @ (vectors[:, kept] / np.sqrt(values[kept])).T
        return lambda a: weights @ self.cross(theta, points, a)

    def to_gpytorch(self, theta: Array) -> Any:
        return copy.deepcopy(self._at(theta))

    def _at(self, theta: Array) -> Any:
        vector_to_parameters(tensor(theta), self._parameters)
        return self._module

    def _gradient(self, output: torch.Tensor, outer: torch.Tensor) -> Array:
        if not output.requires_grad:
            return np.zeros(len(self.start))
        gradients = torch.autograd.grad(output, self._parameters, outer, materialize_grads=True)
        return np.concatenate([gradient.numpy().ravel() for gradient in gradients])
