"""The GP as GPyTorch and BoTorch objects. Importing this loads torch."""

from __future__ import annotations

import math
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

from fbmco._utils.types import Array
from fbmco.surrogates.gp.kernels import Kernel, Stationary
from fbmco.surrogates.gp.lengthscales import RotatedLengthscales
from fbmco.surrogates.gp.trend import WithTrends
from fbmco.surrogates.gp.user_kernel import UserKernel
from fbmco.surrogates.torch_tools import tensor


class _Mapped(gpytorch.kernels.Kernel):  # type: ignore[misc]
    """A kernel of the first columns of its inputs, times a matrix."""

    def __init__(self, base: gpytorch.kernels.Kernel, matrix: torch.Tensor) -> None:
        super().__init__(active_dims=range(len(matrix)))
        self.base = base
        self.matrix = matrix

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, **options: Any) -> Any:
        return self.base.forward(x1 @ self.matrix, x2 @ self.matrix, **options)


def as_gpytorch(kernel: Kernel, theta: Array) -> Any:
    if isinstance(kernel, UserKernel):
        return kernel.module_at(theta)
    if isinstance(kernel, WithTrends):
        return _trend_module(kernel, theta)
    assert isinstance(kernel, Stationary)
    return _stationary_module(kernel, theta)


def _stationary_module(kernel: Stationary, theta: Array) -> ScaleKernel:
    metric_theta, log_variance = kernel.split(theta)
    metric_centres, variance_centre = kernel.split(kernel.start)
    metric_widths, variance_width = kernel.split(kernel.widths)
    kernel_class = RBFKernel if math.isinf(kernel.smoothness) else partial(MaternKernel, kernel.smoothness)
    metric = kernel.metric
    prior = NormalPrior(tensor(metric_centres), tensor(metric_widths))
    if isinstance(metric, RotatedLengthscales):
        base = _Mapped(kernel_class(), tensor(metric.scale(metric_theta, np.eye(len(metric.owners))))).double()
        base.base.lengthscale = tensor(1.0)
        base.register_prior("metric_prior", prior, partial(_constant, tensor(metric_theta)))
    else:
        base = kernel_class(ard_num_dims=len(metric.owners), active_dims=range(len(metric.owners))).double()
        base.lengthscale = tensor(np.exp(metric_theta[metric.owners]))
        first_columns = np.unique(metric.owners, return_index=True)[1].tolist()
        base.register_prior("log_lengthscale_prior", prior, partial(_log_of, "lengthscale", (..., first_columns)))
    module = ScaleKernel(base).double()
    module.outputscale = tensor(np.exp(log_variance))
    return _with_variance_prior(module, variance_centre, variance_width)


def _trend_module(kernel: WithTrends, theta: Array) -> Any:
    total = _stationary_module(kernel.base, theta[: kernel.split])
    for index, trend in enumerate(kernel.trends, kernel.split):
        if trend.start == trend.stop:  # a space of choices has no high frequencies
            continue
        polynomial = PolynomialKernel(1, active_dims=range(trend.start, trend.stop))
        module = ScaleKernel(polynomial).double()
        polynomial.offset = tensor(1e-300)
        module.outputscale = tensor(np.exp(theta[index]))
        total = total + _with_variance_prior(module, kernel.start[index], kernel.width)
    return total


def _with_variance_prior(module: ScaleKernel, centre: float, width: float) -> ScaleKernel:
    prior = NormalPrior(tensor(centre), tensor(width))
    module.register_prior("log_outputscale_prior", prior, partial(_log_of, "outputscale", ...))
    return module


# The priors' closures are not lambdas, so that a model can be pickled.
def _log_of(name: str, index: Any, module: Any) -> torch.Tensor:
    return getattr(module, name)[index].log()


def _constant(value: torch.Tensor, module: Any) -> torch.Tensor:
    return value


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
