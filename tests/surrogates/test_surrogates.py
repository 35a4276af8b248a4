import json
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize
from scipy.spatial.distance import pdist

import fbmco as fb
from fbmco.space import sample
from fbmco.surrogates import GP, BoTorchModel, Forest, GPPosterior, Reinterpolated, Warp, features
from fbmco.surrogates.fitting import choose_surrogate
from fbmco.surrogates.gp.default_models import GlobalModel, LocalModel
from fbmco.surrogates.gp.likelihood import Hyperparameters, Likelihood
from tests.problems import MIXED, bowl, data_of, mixed, noisy
from tests.surrogates.models import rational, variational


def users_kernel():
    prior = gpytorch.priors.GammaPrior(3.0, 6.0)
    return gpytorch.kernels.ScaleKernel(gpytorch.kernels.RQKernel(lengthscale_prior=prior))


KERNELS = ["matern32", "matern52", "rbf", users_kernel()]
AUTO_MODELS = [GlobalModel(), LocalModel(np.full(2, 0.4), np.array([[1.0, 0.3], [0.3, 2.0]]))]
SURROGATES = [
    *(GP(kernel) for kernel in KERNELS),
    *(Forest(bootstrap=b, random_splits=r) for b in (False, True) for r in (False, True)),
    Forest(bootstrap=True, variance="jackknife"),
    Reinterpolated(),
    *AUTO_MODELS,
    BoTorchModel(),
    BoTorchModel(rational),
    BoTorchModel(variational),
    Reinterpolated(BoTorchModel()),
]


@pytest.fixture(scope="module", params=SURROGATES, ids=lambda surrogate: surrogate.name)
def surrogate(request):
    return request.param


@pytest.fixture(scope="module")
def posterior(surrogate):
    return surrogate.fit(data_of(mixed, MIXED, 50, noisy=False))


class TestContract:
    def test_it_predicts_unseen_points(self, posterior):
        unseen = data_of(mixed, MIXED, 200, seed=1)
        centre, spread = posterior.predict_values(unseen.x)
        assert np.mean((centre - unseen.y) ** 2) < 0.4 * unseen.y.var()
        assert (spread > 0).all()

    def test_draws_are_functions_with_the_posterior_moments(self, posterior, rng):
        x = sample(posterior.data.space, 20, rng)
        oracles, (mean, variance) = posterior.draw(2000, rng), posterior.predict(x)
        values = oracles(x)
        np.testing.assert_allclose(oracles(x[5:8]), values[:, 5:8], atol=1e-6)
        assert np.all(np.abs(values.mean(axis=0) - mean) < 5 * np.sqrt(variance / 2000) + 1e-3)
        assert np.median(values.var(axis=0) / variance) == pytest.approx(1, abs=0.35)

    def test_fitting_is_repeatable_and_memory_is_plain(self, surrogate, posterior):
        again = surrogate.fit(data_of(mixed, MIXED, 50, noisy=False))
        np.testing.assert_array_equal(again.predict(again.data.x), posterior.predict(again.data.x))
        assert json.loads(json.dumps(posterior.memory)) == posterior.memory

    def test_believing_a_point_leaves_the_original_alone(self, posterior, rng):
        x = sample(posterior.data.space, 3, rng)
        before = posterior.predict(x)
        assert len(posterior.believing(x).data) == 53
        np.testing.assert_array_equal(posterior.predict(x), before)

    def test_other_data_move_the_prediction(self, posterior):
        data = posterior.data.take(np.arange(30))
        other = posterior.given(replace(data, y=-data.y))
        assert np.corrcoef(other.predict(data.x)[0], data.y)[0, 1] < -0.8

    def test_twins_and_a_single_value_fit(self, surrogate):
        data = data_of(count=8, noisy=False)
        twins = replace(data.take(np.arange(16) % 8), y=np.r_[data.y, data.y + 0.01])
        for awkward in (twins, data.take([0]), replace(data, y=0 * data.y)):
            assert np.isfinite(surrogate.fit(awkward).predict(data.x)).all()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("errors", ["none", "nugget", "own"])
@pytest.mark.filterwarnings("ignore:Negative variance")  # GPyTorch rounds below 0 where an exact model is certain
def test_the_posterior_is_that_of_the_botorch_model(kernel, errors, rng):
    stderr = rng.uniform(0, 0.1, 30) if errors == "own" else np.full(30, np.nan)
    posterior = GP(kernel).fit(data_of(mixed, MIXED, 30, noisy=errors != "none", stderr=stderr))
    x = sample(posterior.data.space, 25, rng)
    theirs = posterior.to_botorch().posterior(torch.tensor(posterior.inputs(x)))
    mean, variance = posterior.predict(x)
    np.testing.assert_allclose(mean, theirs.mean.detach().ravel(), atol=1e-6)
    np.testing.assert_allclose(variance, theirs.variance.detach().ravel(), atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihood_is_gpytorchs(kernel, rng):
    data = data_of(mixed, MIXED, 25, noisy=True)
    posterior = GP(kernel, warp=False).fit(data)
    likelihood = Likelihood(data, posterior.kernel, nugget=True, bend=None)
    fitted, ours, theirs = np.array(posterior.memory["hyperparameters"]), [], []
    for _ in range(3):
        posterior.theta = fitted[:-2] + 0.5 * rng.standard_normal(len(fitted) - 2)
        model = posterior.given(posterior.data).to_botorch().train()
        mll = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
        theirs.append(-25 * mll(model(*model.train_inputs), model.train_targets).item())
        ours.append(likelihood(np.r_[posterior.theta, fitted[-2:]])[0])
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-5)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("bend", ["log", "square"])
def test_the_gradient_is_that_of_the_likelihood(kernel, bend, rng):
    stderr = np.where(rng.random(25) < 0.5, 0.1, np.nan)
    data = data_of(mixed, MIXED, 25, noisy=True, stderr=stderr)
    likelihood = Likelihood(data, GP(kernel).fit(data).kernel, nugget=True, bend=bend)
    vector = likelihood.start + 0.5 * rng.standard_normal(len(likelihood.start))
    differences = optimize.approx_fprime(vector, lambda v: likelihood(v)[0], 1e-6)
    np.testing.assert_allclose(likelihood(vector)[1], differences, atol=1e-3)


@pytest.mark.parametrize("surrogate", AUTO_MODELS)
def test_the_defaults_kernels_are_gpytorchs(surrogate, rng):
    data = data_of(mixed, MIXED, 25, noisy=True)
    kernel, ours, theirs = surrogate.fit(data).kernel, [], []
    likelihood, x = Likelihood(data, kernel, nugget=True, bend=None), sample(data.space, 9, rng)
    for _ in range(2):
        vector = np.r_[kernel.start + 0.5 * rng.standard_normal(len(kernel.start)), likelihood.start[-2:]]
        at = Hyperparameters.unpack(vector)
        warp = likelihood.warp(at)
        posterior = GPPosterior(data.warped(warp), warp, kernel, at.theta, likelihood.nugget(at), {})
        model = posterior.to_botorch()
        joint = model.posterior(torch.tensor(posterior.inputs(x)))
        np.testing.assert_allclose(
            posterior.predict(x), [t.detach().ravel() for t in (joint.mean, joint.variance)], atol=1e-6
        )
        mll = gpytorch.ExactMarginalLogLikelihood(model.train().likelihood, model)
        theirs.append(-25 * mll(model(*model.train_inputs), model.train_targets).item())
        ours.append(likelihood(vector)[0])
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-5)
    np.testing.assert_allclose(
        likelihood(vector)[1], optimize.approx_fprime(vector, lambda v: likelihood(v)[0], 1e-6), atol=1e-3
    )


def test_draws_have_the_covariance_of_the_botorch_model(rng):
    posterior, x = GP().fit(data_of(count=5, noisy=True)), rng.random((8, 2))
    exact = posterior.to_botorch().posterior(torch.tensor(x)).covariance_matrix.detach().numpy()
    values = np.vstack([posterior.draw(500, rng)(x) for _ in range(20)])
    np.testing.assert_allclose(np.cov(values.T), exact, atol=0.07 * exact.max())


def test_the_gp_interpolates_or_finds_the_noise():
    exact = data_of(noisy=False)
    np.testing.assert_allclose(GP().fit(exact).predict_values(exact.x)[0], exact.y, atol=1e-4)
    posterior = GP(warp=False).fit(data_of(noisy(bowl, 0.05), count=150))
    assert np.sqrt(posterior.noise) / posterior.warp.slope(0.0) == pytest.approx(0.05, rel=0.2)


def test_a_value_with_a_large_error_is_downweighted():
    data = data_of(count=30)
    wrong = replace(data, y=data.y + (np.arange(30) == 0), stderr=np.r_[2.0, np.zeros(29)])
    assert GP().fit(wrong).predict_values(data.x[:1])[0][0] == pytest.approx(data.y[0], abs=0.02)


def test_an_irrelevant_parameter_gets_a_long_lengthscale():
    theta = GP().fit(data_of(lambda p: np.sin(9 * p["a"]), count=30, noisy=False)).theta
    assert theta[1] > theta[0] + 2


def test_the_warp_is_logarithmic_only_where_that_fits_better():
    def wave(params):
        return np.sin(5 * params["a"]) + np.cos(4 * params["b"])

    assert GP().fit(data_of(wave, count=40)).warp.knee > 3
    assert GP().fit(data_of(lambda p: np.exp(4 * wave(p)), count=40)).warp.knee < 0.1


@pytest.mark.parametrize("knee", [0.01, 1, np.inf])
@pytest.mark.parametrize("bend", ["log", "square"])
def test_a_warp_inverts_and_has_its_slope(knee, bend, rng):
    y = rng.lognormal(size=20)
    warp = Warp.fit(y, knee, bend)
    np.testing.assert_allclose(warp.inverse(warp.forward(y)), y)
    np.testing.assert_allclose(warp.slope(y), (warp.forward(y + 1e-8) - warp.forward(y)) / 1e-8, rtol=1e-4)


def test_choices_are_equally_far_apart_and_inactive_from_every_value():
    space = fb.Space({"c": fb.Categorical([0, 1, 2, 3]), "r": fb.Real(0, 1, when={"c": 0})})
    x = features(space, space.encode([{"c": 1}, {"c": 2}, {"c": 3}, *({"c": 0, "r": r} for r in (0, 0.4, 1))]))
    np.testing.assert_allclose(pdist(x[:3]), 1)
    np.testing.assert_allclose(np.linalg.norm(x[3:] - x[0], axis=1), np.sqrt(2))


def test_forest_variances_by_brute_force(rng):
    data, x = data_of(noisy(bowl, 0.1), count=40, noisy=True), rng.random((10, 2)).astype(np.float32)
    total, jackknife = (Forest(trees=400, bootstrap=True, variance=v).fit(data) for v in ("total", "jackknife"))
    means, within = [], []
    for tree, copies in zip(total._trees, total._sample_counts, strict=True):
        shares = (tree.apply(x)[:, None] == tree.apply(data.x.astype(np.float32))) * copies
        means.append(shares @ total.data.y / shares.sum(axis=1))
        within.append(shares @ total.data.y**2 / shares.sum(axis=1) - means[-1] ** 2)
    means = np.array(means)
    np.testing.assert_allclose(total.predict(x)[1], np.mean(within + means**2, 0) - means.mean(0) ** 2, atol=1e-6)
    raw = [sum(np.cov(n, column, bias=True)[0, 1] ** 2 for n in total._sample_counts.T) for column in means.T]
    np.testing.assert_allclose(jackknife.predict(x)[1], raw - 40 * means.var(axis=0) / 400, atol=1e-6)


def test_reinterpolation_keeps_the_mean_and_kernel_and_has_no_variance_at_the_data(rng):
    data, x = data_of(noisy(bowl, 0.1), noisy=True), rng.random((20, 2))
    first, second = GP().fit(data), Reinterpolated().fit(data)
    np.testing.assert_array_equal(first.theta, second.theta)
    np.testing.assert_allclose(second.predict(x)[0], first.predict(x)[0], atol=1e-3)
    assert second.predict(data.x)[1].max() < 1e-7 < first.predict(data.x)[1].min()


def test_the_surrogate_is_chosen_from_the_space():
    assert choose_surrogate(data_of(mixed, MIXED)) == GP()
    assert choose_surrogate(data_of(len, {n: fb.Categorical(range(60)) for n in "ab"})) == Forest()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: GP("matern"), "Did you mean"),
        (lambda: GP(3), "GPyTorch"),
        (lambda: GP(gpytorch.kernels.RBFKernel(ard_num_dims=7)).fit(data_of()), "ard_num_dims=2"),
        (lambda: Forest(variance="jackknife"), "bootstrap=True"),
    ],
)
def test_bad_settings_are_explained(make, words):
    with pytest.raises(fb.FbmcoError, match=words):
        make()
