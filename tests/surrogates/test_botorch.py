import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.ensemble import EnsembleModel
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import GridInterpolationKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import StudentTLikelihood
from scipy import stats

import fbmco as fb
from fbmco import acquisition
from fbmco.errors import InvalidValue
from fbmco.integration import Regressor
from fbmco.strategies import Auto, BayesianOptimization, FitBasedSampling
from fbmco.surrogates import GP, BoTorchModel, Reinterpolated
from fbmco.surrogates.gp.default_models import GlobalModel, LocalModel
from tests.problems import SQUARE, bowl, data_of, noisy, usually
from tests.surrogates.models import OwnGP, deep, rational, variational

FEW = acquisition.MultiStart(64, 1)


class Lines(EnsembleModel):
    _num_outputs = 1

    def __init__(self, x, y):
        super().__init__()
        self.slopes = torch.stack([torch.linalg.lstsq(x[k::3], y[k::3]).solution for k in range(3)])

    def forward(self, X):
        return X.unsqueeze(-3) @ self.slopes


@pytest.fixture(scope="module")
def data():
    return data_of(noisy(bowl, 0.03), count=14, noisy=True)


@pytest.fixture(scope="module", params=[None, deep, variational], ids=["default", "own", "variational"])
def posterior(request, data):
    return BoTorchModel(request.param).fit(data)


def moments(model, x):
    joint = model.posterior(torch.tensor(x))
    return joint.mean.detach().numpy().ravel(), joint.distribution.covariance_matrix.detach().numpy()


def test_build_gets_the_features_and_standardised_values():
    def build(x, y):
        assert (x.shape, y.shape, x.dtype, y.dtype) == ((20, 4), (20, 1), torch.float64, torch.float64)
        assert (y.mean().item(), y.std(correction=0).item()) == pytest.approx((0, 1))
        return SingleTaskGP(x, y)

    parameters = {"a": fb.Real(0, 9), "c": fb.Categorical(["u", "v", "w"])}
    assert isinstance(BoTorchModel(build).fit(data_of(lambda p: p["a"], parameters)).model, SingleTaskGP)


def test_predictions_and_draws_are_the_models(posterior, rng):
    x = rng.random((6, 2))
    mean, covariance = moments(posterior.model, x)
    np.testing.assert_allclose(posterior.predict(x), [mean, covariance.diagonal()], atol=1e-8)
    values = np.vstack([posterior.draw(1000, rng)(x) for _ in range(3)])
    np.testing.assert_allclose(values.mean(axis=0), mean, atol=0.15 * np.sqrt(covariance.max()))
    np.testing.assert_allclose(np.cov(values.T), covariance, atol=0.25 * covariance.max())


def test_a_fantasy_point_has_no_variance_in_predictions_and_draws(posterior, rng):
    x = np.array([[0.05, 0.95]])
    believing = posterior.believing(x)
    mean, variance = believing.predict(x)
    assert (mean[0], variance[0]) == pytest.approx((believing.data.y[-1], 0), abs=1e-5)
    np.testing.assert_allclose(believing.draw(5, rng)(x), mean[0], atol=1e-3)


def test_conditioning_agrees_with_botorchs_own(data, rng):
    posterior = BoTorchModel().fit(data)
    x, new, y = rng.random((5, 2)), torch.tensor(rng.random((2, 2))), torch.tensor([[0.3], [-1.0]]).double()
    mean, covariance = moments(posterior.model.condition_on_observations(new, y), x)
    ours = moments(posterior.to_botorch(negate=True).condition_on_observations(new, -y), x)
    np.testing.assert_allclose(ours[0], -mean, atol=1e-4)
    np.testing.assert_allclose(ours[1], covariance, atol=1e-5)


@pytest.mark.parametrize(
    "score",
    [
        acquisition.MaxValueEntropySearch(),
        acquisition.PredictiveEntropySearch(2),
        acquisition.KnowledgeGradient(16),
        acquisition.BoTorchAcquisition(
            lambda m, x: qLogNoisyExpectedImprovement(m, m.train_inputs[0], cache_root=False)
        ),
    ],
    ids=lambda score: type(score).__name__,
)
def test_botorchs_acquisitions_prefer_the_bowls_bottom(posterior, score):
    points = np.array([[0.3, 0.6], posterior.data.x[posterior.data.y.argmax()]])

    def prefers_it(belief, seed):
        near, far = score.scorer(belief, np.random.default_rng(seed))(points)
        return near > far

    for belief in (posterior, posterior.believing(np.array([[0.9, 0.9]]))):
        assert usually(partial(prefers_it, belief))


@pytest.mark.parametrize(
    "strategy",
    [
        BayesianOptimization(BoTorchModel(), maximizer=FEW),
        BayesianOptimization(Reinterpolated(BoTorchModel(rational)), acquisition.ExpectedImprovement(), FEW),
        FitBasedSampling(surrogate=BoTorchModel(), samples=100),
    ],
)
def test_the_strategies_run_on_it_in_batches(strategy):
    def finds_the_bottom(seed):
        state, loop = torch.get_rng_state(), fb.BOLoop(SQUARE, seed=seed, strategy=strategy, design=fb.space.Sobol(10))
        for _ in range(7):
            for trial in loop.ask_batch(2):
                loop.tell(trial, bowl(trial.params))
        assert torch.equal(torch.get_rng_state(), state)
        return min(trial.value for trial in loop.trials[10:]) < 0.005

    assert usually(finds_the_bottom)


def test_the_default_is_stored_and_uses_told_errors(data, tmp_path):
    strategy = BayesianOptimization(BoTorchModel())
    fb.BOLoop(SQUARE, strategy=strategy, storage=tmp_path / "s.db")
    assert fb.BOLoop.open(tmp_path / "s.db").strategy == strategy
    wrong = replace(data, y=data.y + (np.arange(14) == 0), stderr=np.r_[9.0, np.full(13, 0.03)])
    assert BoTorchModel().fit(wrong).predict_values(data.x[:1])[0] == pytest.approx(data.y[0], abs=0.15)


def test_it_narrows_stackmcs_error(rng):
    x = rng.random((40, 2))
    fitter = Regressor(BoTorchModel(), 1024)
    estimate = fb.stackmc(x, np.sin(3 * x[:, 0]) * x[:, 1], [stats.uniform()] * 2, fitters=fitter, folds=3)
    assert estimate.value == pytest.approx((1 - np.cos(3)) / 6, abs=0.1 * estimate.plain_stderr)


def test_a_periodic_kernel_sees_beyond_the_data(rng):
    def build(x, y):
        kernel = PeriodicKernel()
        kernel.period_length = 0.2
        kernel.raw_period_length.requires_grad_(False)
        return OwnGP(x, y, ScaleKernel(kernel))

    data = data_of(lambda p: np.sin(10 * np.pi * p["a"]), {"a": fb.Real(0, 1)}, 60, noisy=False)
    seen, unseen = data.take(data.x[:, 0] < 0.4), data.take(data.x[:, 0] > 0.7)
    periodic, plain = (s.fit(seen).predict_values(unseen.x)[0] - unseen.y for s in (BoTorchModel(build), GP()))
    assert np.abs(periodic).max() < 0.05 < np.abs(plain).mean()


class Robust(RobustRelevancePursuitSingleTaskGP):
    """BoTorch's robust model, which tries only two numbers of outliers, to be quick."""

    def custom_fit(self, mll, **options):
        return super().custom_fit(mll, numbers_of_outliers=[0, 1], **options)


def test_a_robust_model_sees_through_an_outlier(rng, recwarn):
    # Warnings are recorded, since raising BoTorch's would itself keep the draws from being pathwise.
    x = np.linspace(0, 1, 12)[:, None]
    truth = np.sin(3 * x[:, 0])
    line = data_of(lambda p: p["a"], {"a": fb.Real(0, 1)}, 12, noisy=True)
    posterior = BoTorchModel(Robust).fit(replace(line, x=x, y=truth + 3 * (np.arange(12) == 5)))
    np.testing.assert_allclose(posterior.predict_values(x)[0], truth, atol=0.1)
    np.testing.assert_allclose(posterior.draw(200, rng)(x).mean(axis=0), posterior.predict(x)[0], atol=0.05)
    assert posterior.noise < 0.05
    fewer = posterior.given(posterior.data.take(np.arange(1, 12)))
    np.testing.assert_allclose(fewer.predict_values(x)[0], truth, atol=0.15)
    assert not recwarn.list


def test_a_robust_model_takes_few_points_and_known_noise():
    few = data_of(lambda p: p["a"], {"a": fb.Real(0, 1)}, 4, noisy=True)
    posterior = BoTorchModel(lambda x, y: Robust(x, y, torch.full_like(y, 0.01))).fit(few)
    assert posterior.noise == pytest.approx(0.01)


def test_a_custom_fit_need_not_take_an_optimizer(data):
    class Preset(SingleTaskGP):
        def custom_fit(self, mll, closure, closure_kwargs, optimizer_kwargs):
            self.covar_module.lengthscale = 0.25
            return mll.eval()

    np.testing.assert_allclose(BoTorchModel(Preset).fit(data).model.covar_module.lengthscale.detach(), 0.25)


def test_lists_ensembles_and_fitted_models_are_taken(data, rng):
    x = rng.random((4, 2))
    plain, listed = (BoTorchModel(b).fit(data) for b in (SingleTaskGP, lambda x, y: ModelListGP(SingleTaskGP(x, y))))
    np.testing.assert_allclose(listed.predict(x), plain.predict(x), atol=1e-6)
    ensemble = BoTorchModel(Lines).fit(data)
    members = ensemble.model(torch.tensor(x))[..., 0].numpy()
    np.testing.assert_allclose(ensemble.predict(x), [members.mean(axis=0), members.var(axis=0)])
    assert ensemble.draw(3, rng)(x).shape == (3, 4)
    untouched = BoTorchModel(lambda x, y: rational(x, y).eval()).fit(data).model
    assert not untouched.covar_module.raw_outputscale.any()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: 3, "new model for each fit"),
        (lambda: GenericDeterministicModel(abs), "new model for each fit"),
        (lambda: lambda x, y: None, "GPyTorchModel"),
        (lambda: lambda x: None, "raised TypeError"),
        (lambda: lambda x, y: SingleTaskGP(x, y.repeat(1, 2)), "one output"),
    ],
)
def test_a_wrong_build_is_explained(build, words):
    with pytest.raises(ValueError, match=words):
        fb.minimize(bowl, SQUARE, 6, strategy=BayesianOptimization(BoTorchModel(build())))


def test_a_student_t_likelihood_supplies_the_defaults_oracles():
    def build(x, y):
        return SingleTaskVariationalGP(x, y, likelihood=StudentTLikelihood(), inducing_points=len(x))

    loop = fb.BOLoop(SQUARE, strategy=Auto(BoTorchModel(build)), noisy=True, seed=0)
    for trial in loop.ask_batch(6):
        loop.tell(trial, bowl(trial.params))
    assert [trial.origin for trial in loop.ask_batch(2)] == ["global"] * 2


def test_botorchs_sample_paths_pass_through_the_fantasies(data):
    pending = np.array([[0.1, 0.9], [0.95, 0.05]])
    believer = BoTorchModel().fit(data).believing(pending)
    x = np.vstack([pending, [[0.5, 0.5], [0.05, 0.7]]])
    torch.manual_seed(0)
    drawn = draw_matheron_paths(believer.to_botorch(negate=True), torch.Size([512]))(torch.tensor(x)).detach().numpy()
    mean, variance = believer.predict(x)
    assert drawn[:, :2] == pytest.approx(np.tile(-mean[:2], (512, 1)), abs=1e-3)
    assert np.all(np.abs(drawn.mean(axis=0) + mean)[2:] < 0.3 * np.sqrt(variance[2:]))


def test_pathwise_thompson_sampling_needs_no_fallback():
    thompson = acquisition.BoTorchAcquisition(lambda model, _: PathwiseThompsonSampling(model))
    loop = fb.BOLoop(SQUARE, strategy=BayesianOptimization(BoTorchModel(), thompson, FEW), seed=0)
    loop.run(bowl, 6)
    assert [trial.origin for trial in loop.ask_batch(2)] == ["botorch"] * 2


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
def test_a_kernel_whose_grid_follows_the_points_is_refused(data):
    kernel = GridInterpolationKernel(RBFKernel(), grid_size=12, num_dims=2)
    for surrogate in (GP(kernel), BoTorchModel(lambda x, y: OwnGP(x, y, kernel))):
        with pytest.raises(InvalidValue, match="grid_bounds"):
            surrogate.fit(data)
    posterior = GP(GridInterpolationKernel(RBFKernel(), grid_size=12, grid_bounds=[(0, 1)] * 2)).fit(data)
    x = np.array([[0.5, 0.5], [0, 0], [1, 1]])
    assert posterior.predict(x)[0][0] == pytest.approx(posterior.predict(x[:1])[0][0])


@pytest.mark.parametrize("surrogate", [GP(), GlobalModel(), LocalModel(np.full(2, 0.5), np.eye(2)), BoTorchModel()])
def test_an_exported_model_can_be_pickled(surrogate, data):
    posterior = surrogate.fit(data)
    model = pickle.loads(pickle.dumps(posterior.to_botorch(negate=True)))
    assert -moments(model, posterior.inputs(data.x))[0] == pytest.approx(posterior.predict(data.x)[0], abs=1e-5)
