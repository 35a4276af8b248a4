"""GPyTorch kernels with every kind of constraint and prior."""

import numpy as np
import pytest
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.constraints import GreaterThan, Interval, Positive
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior, SmoothedBoxPrior, UniformPrior
from scipy import optimize

from fbmco.surrogates import GP, BoTorchModel
from fbmco.surrogates.gp.user_kernel import UserKernel
from tests.problems import bowl, data_of

KERNELS = {
    "BoTorch's default": (lambda: get_covar_module_with_dim_scaled_prior(2), 0.025, np.inf),
    "uniform": (lambda: MaternKernel(ard_num_dims=2, lengthscale_prior=UniformPrior(0.1, 1.0)), 0.1, 1),
    "uniform, without the start": (lambda: RBFKernel(lengthscale_prior=UniformPrior(0.2, 0.5)), 0.2, 0.5),
    "uniform scale": (lambda: ScaleKernel(RBFKernel(), outputscale_prior=UniformPrior(1.0, 3.0)), 0, np.inf),
    "bare interval": (lambda: RBFKernel(lengthscale_constraint=Interval(0.1, 0.4, transform=None)), 0.1, 0.4),
    "bare positive": (
        lambda: MaternKernel(lengthscale_constraint=Positive(transform=None), lengthscale_prior=GammaPrior(3, 6)),
        0,
        np.inf,
    ),
    "bare and uniform": (
        lambda: RBFKernel(
            lengthscale_constraint=GreaterThan(0.3, transform=None), lengthscale_prior=UniformPrior(0, 0.6)
        ),
        0.3,
        0.6,
    ),
    "a constraint that cuts the prior": (
        lambda: MaternKernel(lengthscale_constraint=GreaterThan(1.5), lengthscale_prior=UniformPrior(0.05, 2.0)),
        1.5,
        2,
    ),
    "smoothed box": (lambda: RBFKernel(lengthscale_prior=SmoothedBoxPrior(0.2, 0.5, 0.01)), 0.1, 0.6),
}


@pytest.mark.parametrize("name", KERNELS)
def test_it_fits_within_its_constraints_and_priors(name):
    make, low, high = KERNELS[name]
    posterior, test = GP(make()).fit(data_of(noisy=False)), data_of(bowl, seed=1)
    module = posterior.kernel.module_at(posterior.theta)
    lengths = getattr(module, "base_kernel", module).lengthscale.detach().numpy()
    assert np.all((lengths >= low - 1e-6) & (lengths <= high + 1e-6))
    assert np.abs(posterior.predict_values(test.x)[0] - test.y).mean() < 0.2 * test.y.std()


def test_the_gradient_in_a_logarithm_matches_differences():
    kernel = UserKernel(get_covar_module_with_dim_scaled_prior(2), 2)
    theta = kernel.start + np.array([0.3, -0.2])
    differences = optimize.approx_fprime(theta, lambda at: kernel.penalty(at)[0])
    np.testing.assert_allclose(kernel.penalty(theta)[1], differences, rtol=1e-4)


@pytest.mark.parametrize("name", ["uniform", "uniform, without the start", "a constraint that cuts the prior"])
def test_a_botorch_model_fits_within_them_too(name):
    make, low, high = KERNELS[name]
    model = BoTorchModel(lambda x, y: SingleTaskGP(x, y, covar_module=make())).fit(data_of(noisy=False)).model
    assert low <= model.covar_module.lengthscale.min() <= model.covar_module.lengthscale.max() <= high + 1e-6


def test_botorchs_default_kernel_fits_a_function_that_wants_short_lengthscales():
    data = data_of(lambda p: np.sin(20 * p["a"]) + p["b"], count=40, noisy=False)
    posterior = GP(get_covar_module_with_dim_scaled_prior(2)).fit(data)
    np.testing.assert_allclose(posterior.predict_values(data.x)[0], data.y, atol=0.01)
