"""The parts of the model of noise, against direct formulas."""

import numpy as np
import pytest
import torch
from scipy import stats

from fbmco.noise.estimates import student_factor
from fbmco.noise.regression import Basis, Regression
from fbmco.noise.variances import Neighbourhoods, local_factors
from fbmco.surrogates import GP
from tests.problems import data_of


@pytest.fixture(scope="module")
def gp():
    return GP().fit(data_of(noisy=True))


def conditioned(gp, x, y, noise, at):
    """The textbook GP, with a variance of 100 for its constant."""

    def prior(a, b):
        return gp.kernel.cross(gp.theta, gp.inputs(a), gp.inputs(b)) + 100

    weights = np.linalg.solve(prior(x, x) + np.diag(noise), prior(x, at))
    return weights.T @ y, np.diag(prior(at, at) - prior(at, x) @ weights)


def test_the_regression_is_the_gp_and_holds_out_as_a_refit_would(gp, rng):
    x, y, noise, at = gp.data.x, gp.data.y, rng.uniform(0.01, 0.5, len(gp.data)), rng.random((5, 2))
    regression = Regression(Basis(gp, x), y, noise)
    np.testing.assert_allclose(regression.predict(at), conditioned(gp, x, y, noise, at), atol=1e-5)
    mean, variance = conditioned(gp, x[1:], y[1:], noise[1:], x[:1])
    np.testing.assert_allclose(np.array(regression.held_out)[:, 0], [y[0] - mean[0], variance[0]], atol=1e-5)


def test_posterior_covariances_are_those_of_botorch(gp, rng):
    x = rng.uniform(1, 1.5, (4, 2))
    _, variances, covariances = gp.covariances_with(x)(x)
    np.testing.assert_allclose(variances, gp.predict(x)[1], rtol=1e-6)
    expected = gp.to_botorch().posterior(torch.tensor(gp.inputs(x))).distribution.covariance_matrix
    np.testing.assert_allclose(covariances, expected.detach(), atol=1e-6)


@pytest.mark.parametrize("growth", [1, 100])
def test_local_variances_are_found(growth, rng):
    data = data_of(count=3000)
    variances = 2 * growth ** data.x[:, 0]
    factors, _ = local_factors(Neighbourhoods(data), variances * rng.normal(size=3000) ** 2, np.ones(3000))
    assert np.median(np.abs(np.log(factors / variances))) < (0.1 if growth == 1 else 0.3)


def test_two_widened_errors_cover_as_two_known_ones():
    assert stats.t(4).cdf(2 * student_factor(4)) == pytest.approx(stats.norm.cdf(2))
