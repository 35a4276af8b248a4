import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.linear_model import LinearRegression

import fbmco as fb
from fbmco.errors import EvaluationFailed
from fbmco.integration import Fourier, Polynomial, Regressor, Walsh
from fbmco.integration.bayesian import integral_of
from fbmco.integration.input_marginal import Marginal
from fbmco.integration.inputs import Inputs
from fbmco.integration.regression import forward_selection, ridge
from fbmco.surrogates import GP, Data, Forest

CUBE = [stats.uniform()] * 3


def wave(x):
    return np.sin(3 * x[..., 0]) + x[..., 1] * x[..., 2]


WAVE_MEAN = (1 - np.cos(3)) / 3 + 0.25


@pytest.mark.parametrize(
    "distribution",
    [
        stats.uniform(-3, 6),
        stats.norm(1e6, 2),
        stats.beta(2, 5),
        stats.gamma(2),
        stats.lognorm(0.3),
        stats.laplace(),
        stats.t(5),
        stats.cauchy(),
        stats.poisson(3),
        stats.rv_discrete(values=([1, 5, 6], [0.2, 0.3, 0.5])),
    ],
)
def test_terms_have_mean_zero_and_polynomials_variance_one(distribution):
    marginal = Marginal(distribution)

    def expect(term):
        if marginal.discrete:
            return term(np.arange(60.0)) @ distribution.pmf(np.arange(60))
        return term(distribution.ppf((np.arange(100_000) + 0.5) / 100_000)).mean(axis=-1)

    np.testing.assert_allclose(expect(lambda x: marginal.polynomials(x, 2)), 0, atol=5e-3)
    np.testing.assert_allclose(expect(lambda x: marginal.polynomials(x, 1) ** 2), 1, atol=5e-3)
    np.testing.assert_allclose(expect(lambda x: marginal.cosines(x, 4)), 0, atol=1e-8)
    if not marginal.discrete:
        np.testing.assert_allclose(expect(lambda x: marginal.score_polynomials(x, 3)), 0, atol=5e-3)
        np.testing.assert_allclose(expect(lambda x: marginal.score_polynomials(x, 2) ** 2), 1, atol=5e-3)


@pytest.mark.parametrize(
    ("distribution", "f", "truth"),
    [
        (stats.norm(1, 2), lambda x: x**4, 73),
        (stats.lognorm(0.5), lambda x: x, np.exp(1 / 8)),
        ([stats.beta(2, 3), stats.poisson(3)], lambda x: x[0] ** 2 * x[1], 0.6),
        (stats.norm([1, 2], scale=3), lambda x: x[0] * x[1] ** 2, 13),
        (stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]]), lambda x: x[0] * x[1], 2.5),
        ([stats.bernoulli(0.3)] * 6, lambda x: x[0] * x[1] * x[2] + x[5], 0.327),
        ([stats.randint(0, 4), stats.randint(0, 3)], lambda x: [3, 9, 1, 7][x[0]] * (x[1] == 1), 5 / 3),
        (stats.Normal(mu=1, sigma=2), lambda x: x**4, 73),
        ([stats.Uniform(a=0, b=2), stats.Binomial(n=4, p=0.5)], lambda x: x[0] * x[1] ** 2, 5),
    ],
)
def test_what_the_default_can_fit_it_integrates_exactly(distribution, f, truth):
    estimate = fb.integrate(f, distribution, 300, seed=0)
    assert estimate.value == pytest.approx(truth, rel=1e-8)
    assert estimate.plain == pytest.approx(np.mean(estimate.y))


@pytest.mark.parametrize(
    ("distribution", "f", "truth"),
    [
        (stats.lognorm(0.8), lambda x: x**1.5, np.exp(0.72)),
        (stats.pareto(2.5), np.sqrt, 1.25),
        (stats.uniform(), np.log, -1),
    ],
)
def test_the_default_follows_heavy_tails_and_poles(distribution, f, truth):
    estimates = [fb.integrate(f, distribution, 100, seed=seed) for seed in range(10)]
    assert sum(abs(e.value - truth) for e in estimates) < sum(abs(e.plain - truth) for e in estimates) / 8


def test_rosenbrock_in_ten_dimensions(rng):
    x = rng.uniform(-3, 3, (640, 10))
    y = np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)
    assert fb.stackmc(x, y, [stats.uniform(-3, 6)] * 10).value == pytest.approx(9 * 1924, rel=1e-6)


@pytest.mark.parametrize("rule", ["original", "improved"])
def test_the_papers_estimators_match_their_formulas(rule, rng):
    x = rng.random(8)
    y, at_own, means = (x - 0.2) ** 2, [], []
    for row in range(8):
        line = np.polynomial.Polynomial.fit(np.delete(x, row), np.delete(y, row), 1)
        at_own.append(line(x[row])), means.append(line(0.5))
    controls = np.subtract(at_own, means)
    original = np.cov(at_own, y)[0, 1] / np.var(at_own, ddof=1)
    improved = np.cov(controls, y, bias=True)[0, 1] / (controls.var() + controls.mean() ** 2)
    alpha = original if rule == "original" else improved
    estimate = fb.stackmc(x, y, stats.uniform(), fitters=LinearRegression(), folds=8, alpha=rule)
    assert (estimate.weights[0], estimate.value) == pytest.approx((alpha, y.mean() - alpha * controls.mean()), rel=1e-3)


def test_intervals_cover_and_the_stack_beats_monte_carlo():
    fitter = Polynomial(2)
    estimates = [fb.integrate(wave, CUBE, 60, seed=seed, fitters=fitter) for seed in range(200)]
    assert 0.9 <= np.mean([e.interval[0] < WAVE_MEAN < e.interval[1] for e in estimates]) <= 0.99
    stacked, plain = np.mean([[(e.value - WAVE_MEAN) ** 2, (e.plain - WAVE_MEAN) ** 2] for e in estimates], axis=0)
    assert stacked < plain / 5


def test_on_pure_noise_the_stack_is_no_worse_than_monte_carlo(rng):
    estimates = [fb.stackmc(rng.random((20, 3)), rng.standard_normal(20), CUBE) for _ in range(100)]
    assert np.mean([e.value**2 for e in estimates]) < 1.15 * np.mean([e.plain**2 for e in estimates])


@pytest.mark.parametrize(
    "fitters",
    [Polynomial(4), Fourier(), Fourier(4, interactions=2), Regressor(GP(), 2048), Regressor(Forest(trees=8), 2048)],
)
def test_every_fitter_narrows_the_error(fitters):
    estimate = fb.integrate(wave, CUBE, 150, seed=0, fitters=fitters)
    assert abs(estimate.value - WAVE_MEAN) < 3.5 * estimate.stderr < 2 * estimate.plain_stderr


@pytest.mark.parametrize("alpha", ["shrunk", "improved", "original"])
def test_collinear_fitters_share_one_weight(alpha, rng):
    x = rng.random((50, 3))
    one, three = (fb.stackmc(x, wave(x), CUBE, fitters=[Polynomial()] * k, alpha=alpha) for k in (1, 3))
    assert (three.value, sum(three.weights)) == pytest.approx((one.value, one.weights[0]), rel=1e-3)


def test_the_error_of_a_sampled_mean_counts(rng):
    x = rng.random((2000, 3))
    rough, fine = (fb.stackmc(x, x.sum(axis=1), CUBE, fitters=Regressor(LinearRegression(), m)) for m in (64, 2**16))
    assert rough.stderr > 30 * fine.stderr
    assert abs(rough.value - 1.5) < 4 * rough.stderr


def test_walsh_terms_of_categories_have_mean_zero(rng):
    table = rng.standard_normal((3, 4))
    chances = [0.2, 0.3, 0.5]
    inputs = [stats.rv_discrete(values=(range(3), chances)), stats.randint(0, 4)]
    estimate = fb.integrate(lambda x: table[x[0], x[1]], inputs, 300, seed=0, fitters=Walsh())
    assert estimate.value == pytest.approx(chances @ table.mean(axis=1))


@pytest.mark.parametrize("method", ["plain", "stacked", "bayesian"])
def test_importance_sampled_data(method):
    estimate = fb.integrate(np.cos, stats.norm(), 100, proposal=stats.norm(1, 2), method=method, seed=0)
    assert abs(estimate.value - np.exp(-0.5)) < 4 * estimate.stderr + 1e-4 < 0.5


@pytest.mark.parametrize("sampling", ["latin-hypercube", "halton", "sobol"])
def test_quasi_random_samples_are_improved_too(sampling):
    estimates = [fb.integrate(wave, CUBE, 50, sampling=sampling, seed=seed) for seed in range(5)]
    assert sum(abs(e.value - WAVE_MEAN) for e in estimates) < sum(abs(e.plain - WAVE_MEAN) for e in estimates) / 10


def test_the_bayesian_integral_is_that_of_the_gp(rng):
    inputs = Inputs([stats.uniform(), stats.norm(), stats.randint(0, 3)])
    x = inputs.sample(12, "independent", rng)
    posterior = GP("rbf", warp=False).fit(Data(fb.Space([(0, 1)] * 3), inputs.unit(x), wave(x)))
    (flat, flat_weights), (normal, normal_weights) = (
        np.polynomial.legendre.leggauss(12),
        np.polynomial.hermite_e.hermegauss(20),
    )
    nodes = np.array(list(itertools.product((flat + 1) / 2, 0.5 + normal / 4, [1 / 6, 1 / 2, 5 / 6])))
    weights = np.prod(
        list(itertools.product(flat_weights / 2, normal_weights / normal_weights.sum(), [1 / 3] * 3)), axis=1
    )
    joint = posterior.to_botorch().posterior(torch.tensor(nodes))
    expected = (
        weights @ joint.mean.detach().numpy().ravel(),
        weights @ joint.covariance_matrix.detach().numpy() @ weights,
    )
    assert integral_of(posterior, inputs) == pytest.approx(expected, rel=1e-3)


def test_regressions_find_the_terms(rng):
    terms = rng.standard_normal((300, 60))
    intercept, weights = forward_selection(terms, 5 + 2 * terms[7] - terms[250], np.ones(300))
    assert (intercept, dict(zip(np.flatnonzero(weights), weights[weights != 0], strict=True))) == (
        pytest.approx(5),
        pytest.approx({7: 2, 250: -1}),
    )
    np.testing.assert_allclose(np.r_[ridge(terms[:3], 5 + [1, 2, 3] @ terms[:3])], [5, 1, 2, 3])


def test_batched_fits_are_least_squares_on_their_own_rows(rng):
    terms = 3 + rng.standard_normal((30, 80))
    y = terms[4] - 2 * terms[9] + 0.3 * rng.standard_normal(80)
    seen = rng.random((3, 80)) < [[0.3], [0.6], [0.9]]
    for rows, intercept, weights in zip(seen, *forward_selection(terms, y, np.ones(30), seen), strict=True):
        kept = np.flatnonzero(weights)
        expected = LinearRegression().fit(terms[kept][:, rows].T, y[rows])
        assert {4, 9} <= set(kept)
        np.testing.assert_allclose(np.r_[intercept, weights[kept]], np.r_[expected.intercept_, expected.coef_])
        np.testing.assert_allclose(forward_selection(terms[:, rows], y[rows], np.ones(30))[1], weights)


def test_a_large_sample_is_fitted_in_pieces(rng):
    x = rng.random((30_000, 3))
    assert fb.stackmc(x, wave(x), CUBE, fitters=Polynomial(6, interactions=2), folds=2).value == pytest.approx(
        WAVE_MEAN
    )


X, Y = np.linspace(0.1, 0.9, 30).reshape(10, 3), np.arange(10.0)
SPREAD = stats.qmc.Halton(3, scramble=False).random(11)[1:]


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((X, Y[:9], CUBE), {}, "shapes"),
        ((X, Y, CUBE[:2]), {}, "3 columns"),
        ((X[:3], Y[:3], CUBE), {}, "too few"),
        ((X, np.r_[Y[:9], np.nan], CUBE), {}, r"y\[9\] is not finite"),
        ((X + 0.2, Y, CUBE), {}, r"x\[9, 0\].*outside the support"),
        ((X, Y, [stats.bernoulli(0.5)] * 3), {}, "outside the support"),
        (([["a"]] * 10, Y, CUBE), {}, "integer codes"),
        ((X, Y, stats.gamma), {}, r"such as norm\(0, 1\)"),
        ((X, Y, stats.dirichlet([1, 1, 1])), {}, "independent"),
        ((X, Y, [stats.norm(0, -1)] * 3), {}, "invalid parameters"),
        ((X, Y, [stats.norm()] * 3), {"proposal": CUBE}, "never draws"),
        ((SPREAD, Y, CUBE), {"fitters": Walsh()}, "discrete"),
        ((SPREAD, Y, CUBE), {"fitters": "cubic"}, "Polynomial"),
        ((X, Y, CUBE), {}, "correlated"),
    ],
)
def test_bad_input_is_explained(arguments, options, words):
    with pytest.raises(fb.FbmcoError, match=words):
        fb.stackmc(*arguments, **options)


def test_an_executor_gives_the_same_estimate_and_a_failure_keeps_the_values():
    with ThreadPoolExecutor(2) as executor:
        assert fb.integrate(wave, CUBE, 20, seed=0, executor=executor) == fb.integrate(wave, CUBE, 20, seed=0)
    values = iter([1, 2, 3, None])
    with pytest.raises(EvaluationFailed, match="not finite") as caught:
        fb.integrate(lambda x: next(values), CUBE, 20)
    assert caught.value.y[:3].tolist() == [1, 2, 3]


@pytest.mark.parametrize("method", ["naive", "bagged", "stacked"])
def test_the_least_expectation_is_found(method):
    calls = []

    def loss(params, w):
        calls.append(w)
        return (params["x"] - w) ** 2 + (params["c"] == "dear")

    space = {"x": fb.Real(-2, 4), "c": fb.Categorical(["cheap", "dear"])}
    budget = 30 if method == "stacked" else 120
    result = fb.minimize_expectation(loss, space, stats.norm(1, 0.5), budget, method=method, samples=6, seed=0)
    assert result.params == {"x": pytest.approx(1, abs=0.2), "c": "cheap"}
    assert result.value == pytest.approx(0.25, abs=0.2)
    assert result.nfev == len(calls)
    assert (len(set(calls)) == 6) == (method in ("naive", "bagged"))
    assert result.nfev <= budget
    assert (result.weight > 0.5) == (method in ("fit-based", "stacked"))
