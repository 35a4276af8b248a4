import numpy as np
import pytest
import torch
from botorch import acquisition as theirs
from botorch.acquisition.analytic import LogProbabilityOfImprovement
from scipy import integrate, stats

import fbmco as fb
from fbmco import acquisition as ours
from fbmco.space import sample
from fbmco.strategies import BayesianOptimization
from fbmco.surrogates import GP, Forest, Reinterpolated
from fbmco.surrogates.normal import log_expected_improvement
from tests.problems import MIXED, SQUARE, bowl, data_of, mixed, noisy, params_of

CLOSED_FORM = [
    ours.PosteriorMean(),
    ours.LowerConfidenceBound(),
    ours.LowerConfidenceBound("srinivas"),
    ours.ProbabilityOfImprovement(margin=0.1),
    ours.ExpectedImprovement(),
    ours.AugmentedExpectedImprovement(),
    ours.ThompsonSampling(),
]
FROM_BOTORCH = [
    ours.MaxValueEntropySearch(),
    ours.PredictiveEntropySearch(samples=2),
    ours.KnowledgeGradient(fantasies=4),
    ours.BoTorchAcquisition(lambda model, x: theirs.qLogNoisyExpectedImprovement(model, model.train_inputs[0])),
]


def name(part):
    return type(part).__name__


@pytest.fixture(scope="module")
def posterior():
    return GP().fit(data_of(noisy(bowl, 0.05), count=12, noisy=True))


@pytest.mark.parametrize(
    ("acquisition", "reference"),
    [
        (ours.PosteriorMean(), lambda model, best: theirs.PosteriorMean(model)),
        (ours.LowerConfidenceBound(3), lambda model, best: theirs.UpperConfidenceBound(model, 9.0)),
        (
            ours.LowerConfidenceBound("srinivas"),
            lambda model, best: theirs.UpperConfidenceBound(model, 2 * np.log(2 * 12**2 * np.pi**2 / 0.6)),
        ),
        (ours.ProbabilityOfImprovement(), LogProbabilityOfImprovement),
        (ours.ExpectedImprovement(), theirs.LogExpectedImprovement),
    ],
)
def test_closed_forms_agree_with_botorch(acquisition, reference, posterior, rng):
    x = rng.random((50, 2))
    function = reference(posterior.to_botorch(negate=True), torch.tensor(-posterior.data.y.min()))
    expected = function(torch.tensor(x)[:, None]).detach()
    np.testing.assert_allclose(acquisition.scorer(posterior, rng)(x), expected, rtol=1e-5, atol=1e-6)


def test_augmented_improvement_agrees_with_integration(posterior, rng):
    x = np.array([0.3, 0.6]) + 0.1 * rng.standard_normal((5, 2))
    mean, variance = posterior.predict(posterior.data.x)
    plug_in, expected = np.min(mean + 2 * np.sqrt(variance)), []
    for mean, variance in zip(*posterior.predict(x), strict=True):
        gain = stats.norm(mean, np.sqrt(variance)).expect(lambda y: plug_in - y, ub=plug_in)
        expected.append(gain * (1 - np.sqrt(posterior.noise / (variance + posterior.noise))))
    scores = ours.AugmentedExpectedImprovement(2).scorer(posterior, rng)(x)
    np.testing.assert_allclose(np.exp(scores), expected, rtol=1e-5)


@pytest.mark.parametrize("z", [-1e8, -2e3, -500, -40, -3])
def test_log_improvement_holds_where_improvement_underflows(z):
    # E[max(z + N, 0)] = φ(z) ∫ t exp(tz - t²/2) dt, here with t = u / -z.
    tail = integrate.quad(lambda u: u * np.exp(-u - (u / z) ** 2 / 2), 0, np.inf)[0] / z**2
    expected = stats.norm.logpdf(z) + np.log(tail)
    assert log_expected_improvement(np.array(z), np.array(1.0)) == pytest.approx(expected, rel=1e-9)


def test_certain_improvement_is_the_gap():
    assert np.exp(log_expected_improvement(np.array(2.0), np.array(1e-9))) == pytest.approx(2)


def test_the_knowledge_gradient_agrees_with_integration(posterior, rng):
    x = np.array([0.3, 0.6]) + 0.2 * rng.standard_normal((4, 2))
    best, expected = posterior.data.x[posterior.predict(posterior.data.x)[0].argmin()], []
    for point in x:
        joint = posterior.to_botorch(negate=True).posterior(torch.tensor(np.array([point, best])))
        mean, covariance = joint.mean.detach().numpy().ravel(), joint.covariance_matrix.detach().numpy()
        slope = covariance[0] / np.sqrt(covariance[0, 0] + posterior.noise)
        expected.append(stats.norm.expect(lambda z, mean=mean, slope=slope: np.max(mean + slope * z)))
    np.testing.assert_allclose(ours.KnowledgeGradient(128).scorer(posterior, rng)(x), expected, atol=0.01)


@pytest.mark.parametrize("acquisition", CLOSED_FORM + FROM_BOTORCH, ids=name)
class TestContract:
    def test_scores_are_finite_and_the_same_alone_or_in_a_batch(self, acquisition, rng):
        posterior = GP().fit(data_of(mixed, MIXED))
        score, x = acquisition.scorer(posterior, rng), sample(posterior.data.space, 6, rng)
        assert np.isfinite(score(x)).all()
        np.testing.assert_allclose(score(x[2:3]), score(x)[2:3], rtol=1e-4, atol=1e-6)

    def test_minimising_and_maximising_the_negative_give_the_same_trials(self, acquisition):
        options = {"seed": 0, "strategy": BayesianOptimization(GP(), acquisition, ours.MultiStart(32, 1))}
        down = fb.minimize(bowl, SQUARE, 7, **options)
        up = fb.maximize(lambda p: -bowl(p), SQUARE, 7, **options)
        assert params_of(down) == params_of(up)
        assert down.value == -up.value


@pytest.mark.parametrize("acquisition", [*CLOSED_FORM, ours.MaxValueEntropySearch()], ids=name)
def test_acquisitions_find_the_bowl(acquisition):
    assert fb.minimize(bowl, SQUARE, 20, seed=0, strategy=BayesianOptimization(GP(), acquisition)).value < 5e-3


@pytest.mark.parametrize("surrogate", [Forest(), Reinterpolated()], ids=name)
@pytest.mark.parametrize("acquisition", CLOSED_FORM, ids=name)
def test_closed_forms_run_on_other_surrogates(acquisition, surrogate):
    strategy = BayesianOptimization(surrogate, acquisition)
    result = fb.minimize(noisy(bowl, 0.01), SQUARE, 8, seed=0, strategy=strategy, noisy=True)
    assert result.trials[-1].origin == surrogate.name


def test_botorch_acquisitions_refuse_a_forest():
    with pytest.raises(fb.FbmcoError, match="Gaussian process"):
        BayesianOptimization(Forest(), ours.KnowledgeGradient())


@pytest.mark.parametrize(
    ("maximizer", "tolerance"),
    [(ours.MultiStart(), 1e-4), (ours.Direct(), 0.05), (ours.RandomSearch(), 0.05)],
)
def test_maximizers_find_a_constrained_mixed_peak(maximizer, tolerance, rng):
    parameters = {**SQUARE, "c": fb.Categorical([0, 1, 2]), "n": fb.Integer(0, 5, when={"c": 2})}
    space = fb.Space(parameters, [fb.Linear({"a": 1, "b": 1}, upper=0.5)])

    def score(x):
        return -np.sum((space.numbers(x) - [0.3, 0.6, 2, 4]) ** 2 * [1, 1, 0.1, 0.1], axis=1)

    x, scores = maximizer.search(score, space, sample(space, 3, rng), rng)
    assert space.feasible(x).all()
    np.testing.assert_array_equal(scores, score(x))
    assert scores.max() == pytest.approx(-0.08, abs=tolerance)
