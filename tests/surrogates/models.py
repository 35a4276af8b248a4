"""GPyTorch and BoTorch models as users write them."""

import gpytorch
import torch
from botorch.models import SingleTaskVariationalGP
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.kernels import RBFKernel, RQKernel, ScaleKernel


class OwnGP(gpytorch.models.ExactGP, GPyTorchModel):
    _num_outputs = 1

    def __init__(self, x, y, kernel, stretch=lambda x: x):
        super().__init__(x, y.squeeze(-1), gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module, self.stretch = gpytorch.means.ConstantMean(), kernel, stretch

    def forward(self, x):
        x = self.stretch(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def rational(x, y):
    """BoTorch has no pathwise draws for this kernel."""
    return OwnGP(x, y, ScaleKernel(RQKernel(ard_num_dims=x.shape[1])))


def deep(x, y):
    """BoTorch's pathwise draws would miss the stretch."""
    return OwnGP(x, y, ScaleKernel(RBFKernel(ard_num_dims=x.shape[1])), lambda x: torch.exp(2 * x))


def variational(x, y):
    return SingleTaskVariationalGP(x, y, inducing_points=min(len(x), 16))
