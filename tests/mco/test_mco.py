"""The parts of Monte Carlo optimisation, against closed forms and brute force."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

import fbmco as fb
from fbmco.acquisition import LowerConfidenceBound
from fbmco.mco import (
    AcquisitionTarget,
    Boltzmann,
    Chart,
    CrossValidated,
    Elite,
    Masked,
    Mixture,
    expected_best,
    fit_mixture,
)
from fbmco.mco.importance_sample import Factual
from fbmco.mco.targets import Fictitious, marginal_gains
from fbmco.mco.truncated_mixture import corrected
from fbmco.mco.validation import expected_value, folds, stacking_weights
from fbmco.mco.weights import clipped, effective_size, normalized
from fbmco.space import sample
from fbmco.space.sampling import _grid, keys
from fbmco.surrogates import GP
from tests.problems import MIXED, SQUARE, bowl, data_of, noisy

PLANE = Chart(fb.Space(SQUARE))
LINE = Chart(fb.Space([(0, 1)]))


def gaussian(chart, mean, covariance):
    return Mixture(chart, np.ones(1), np.array([mean], float), np.array([covariance], float), np.empty((1, 0)))


def lopsided(space, rng):
    x = sample(space, 200, rng)
    return fit_mixture(Chart(space), x, np.exp(3 * np.sin(3 * x.sum(axis=1))), rng, components=2)


def test_densities_are_scipys_and_averages_add_up(rng):
    moments, x = [([0.3, 0.4], [[0.02, 0.01], [0.01, 0.03]]), ([0.8, 0.1], np.eye(2) / 50)], rng.random((9, 2))
    average = Mixture.average([gaussian(PLANE, *m) for m in moments], [1, 3])
    first, second = (stats.multivariate_normal(*m).pdf(x) for m in moments)
    np.testing.assert_allclose(np.exp(average.log_density(x)), first / 4 + 3 * second / 4)
    np.testing.assert_array_equal(Mixture.from_plain(PLANE, average.to_plain()).log_density(x), average.log_density(x))


def test_discrete_samples_follow_their_density(rng):
    parameters = {
        "n": fb.Integer(1, 5, log=True),
        "m": fb.Integer(0, 3),
        "c": fb.Categorical(["x", "y", "z"]),
        "k": fb.Integer(0, 2, when={"c": "x"}),
        "d": fb.Categorical([0, 1], when={"m": 2}),
    }
    space = fb.Space(parameters, [fb.Linear({"n": 1, "m": 1}, upper=6)])
    q, grid = Masked.of(lopsided(space, rng), rng), _grid(space)

    def shares(x):
        drawn = keys(x)
        return np.array([drawn.count(key) for key in keys(grid)]) / len(x)

    expected = np.exp(q.log_density(grid)) * shares(sample(space, 40_000, rng))
    assert expected.sum() == pytest.approx(1, abs=0.06)
    assert np.abs(shares(q.sample(20_000, rng)) - expected).sum() / 2 < 0.05


@pytest.mark.parametrize(
    "space",
    [
        fb.Space(MIXED),
        fb.Space(SQUARE, [lambda p: p["a"] < p["b"] ** 2]),
        fb.Space({n: fb.Real(0, 1) for n in "abcd"}, [fb.Linear(dict.fromkeys("abcd", 1), equals=1)]),
    ],
)
def test_masked_densities_are_normalised_on_the_feasible_set(space, rng):
    q, uniform = Masked.of(lopsided(space, rng), rng), sample(space, 20_000, rng)
    density, drawn = np.exp(q.log_density(uniform)), q.sample(5000, rng)
    assert space.feasible(drawn).all()
    assert density.mean() == pytest.approx(1, abs=0.08)
    np.testing.assert_allclose(drawn.mean(axis=0), np.average(uniform, axis=0, weights=density), atol=0.02)


def test_a_soft_mask_leaves_kappa_outside(rng):
    chart = Chart(fb.Space([(0, 1)], [lambda x: x[0] < 0.5]))
    q = Masked.of(gaussian(chart, [0.5], [[0.01]]), rng, kappa=0.25)
    assert np.mean(q.sample(5000, rng) > 0.5) == pytest.approx(0.2, abs=0.02)
    assert np.diff(q.log_density(np.array([[0.4], [0.6]]))) == pytest.approx(np.log(0.25))


@pytest.mark.parametrize("kappa", [0.0, 0.3])
def test_the_correction_recovers_the_gaussian_behind_the_mask(kappa, rng):
    chart = Chart(fb.Space([(0, 1)], [fb.Linear({"x0": 1}, upper=0.5)]))
    x = np.linspace(0, 1, 2001)[:, None]
    plain = fit_mixture(chart, x, stats.norm(0.48, 0.1).pdf(x[:, 0]) * np.where(x[:, 0] > 0.5, kappa, 1), rng)
    q = corrected(plain, rng, kappa, iterations=40, count=20_000)
    assert plain.means[0, 0] < 0.46
    assert (q.means[0, 0], np.sqrt(q.covariances[0, 0, 0])) == pytest.approx((0.48, 0.1), abs=0.01)


def test_a_gaussian_fit_is_the_weighted_moments_also_in_a_batch(rng):
    x, weights = rng.random((30, 2)), rng.random((3, 30))
    fits = fit_mixture(PLANE, x, weights, rng)
    for row in range(3):
        np.testing.assert_allclose(fits[row].means[0], np.average(x, axis=0, weights=weights[row]))
        np.testing.assert_allclose(fits[row].covariances[0], np.cov(x.T, aweights=weights[row], bias=True), atol=1e-9)


def test_weighted_em_recovers_a_mixture(rng):
    truth = Mixture.average([gaussian(PLANE, m, np.eye(2) / 200) for m in ([0.25, 0.3], [0.7, 0.7])], [1, 3])
    x = rng.random((20_000, 2))
    q = fit_mixture(PLANE, x, np.exp(truth.log_density(x)), rng, components=2, restarts=5)
    order = np.argsort(q.weights)
    np.testing.assert_allclose(q.weights[order], truth.weights, atol=0.03)
    np.testing.assert_allclose(q.means[order], truth.means, atol=0.01)
    np.testing.assert_allclose(q.covariances[order], truth.covariances, atol=1e-3)


def test_regularisation_keeps_a_component_from_flattening(rng):
    x = np.vstack([0.3 + 0.05 * rng.standard_normal((20, 2)), [[0.9, 0.9], [0.8, 0.9]]])
    bare, kept = (fit_mixture(PLANE, x, np.ones(22), rng, components=2, restarts=20, regularization=r) for r in (0, 1))
    assert np.linalg.eigvalsh(bare.covariances).min() < 1e-8 < 1e-4 < np.linalg.eigvalsh(kept.covariances).min()


def test_clipping_gives_the_effective_size(rng):
    log_weights = 50 * rng.standard_normal((5, 40))
    assert effective_size(normalized(log_weights)).min() < 1.1
    assert effective_size(normalized(clipped(log_weights, 8))).min() >= 8


@pytest.mark.parametrize("by_inverse_variance", [False, True])
def test_pooled_generations_estimate_the_boltzmann_mean(by_inverse_variance, rng):
    qs = [Masked.of(gaussian(LINE, [mean], [[variance]]), rng) for mean, variance in ((0.9, 0.2), (0.2, 0.03))]
    x = [q.sample(10_000, rng) for q in qs]
    log_density, x = np.concatenate([q.log_density(p) for q, p in zip(qs, x, strict=True)]), np.vstack(x)
    trials = Factual(x, 1e6 + x[:, 0], log_density, np.repeat([1, 2], 10_000), by_inverse_variance)
    assert normalized(trials.boltzmann(8.0)) @ x[:, 0] == pytest.approx(
        stats.truncexpon(8, scale=1 / 8).mean(), rel=0.03
    )


def test_the_held_out_estimate_is_the_expectation_under_q(rng):
    x = rng.random((20_000, 1))
    log_ratios = gaussian(LINE, [0.5], [[0.01]]).log_density(x)
    assert expected_value(log_ratios + 1000, 7 + x[:, 0] ** 2) == pytest.approx(7.26, abs=3e-3)


def test_folds_hold_out_each_point_once(rng):
    held_out = folds(23, 5, rng)
    assert (held_out.sum(axis=0) == 1).all()
    assert set(held_out.sum(axis=1)) == {4, 5}


@pytest.mark.parametrize(("best", "extensions", "found"), [(1.3, 0, 1.3), (9, 0, 2), (0.01, 0, 0.5)])
def test_cross_validation_takes_the_parabolas_minimum_in_its_interval(best, extensions, found):
    assert CrossValidated(extensions=extensions).update(1.0, lambda b: (b - best) ** 2) == pytest.approx(found)


def test_cross_validation_extends_while_scores_are_concave():
    assert CrossValidated(extensions=4).update(1.0, lambda b: -(b**2)) == 2**5


def test_stacking_weights_follow_the_evidence(rng):
    def weights(count):
        good = np.arange(count) % 2 == 0
        return stacking_weights(2.0 * np.array([good, ~good]), 1.0 * ~good + 2 * np.sin(np.arange(count) // 2), rng)

    assert weights(0).tolist() == [0.5, 0.5]
    assert 0.5 < weights(6)[0] < weights(200)[0] == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("best_of", [1, 3, 25])
def test_the_elite_estimate_matches_simulated_best_of_k(best_of, rng):
    oracles = GP().fit(data_of(count=5)).draw(4, rng)
    q, x = Masked.of(gaussian(PLANE, [0.4, 0.5], np.eye(2) / 20), rng), rng.random((20_000, 2))
    simulated = oracles(q.sample(20_000 // best_of * best_of, rng)).reshape(4, -1, best_of).min(axis=2).mean()
    assert expected_best(oracles(x), np.exp(q.log_density(x)), best_of) == pytest.approx(simulated, abs=0.025)


def test_the_elite_estimate_and_its_gains_by_enumeration(rng):
    values, weights = rng.standard_normal((2, 4)), rng.dirichlet(np.ones(4))
    draws = [list(d) for d in itertools.product(range(4), repeat=3)]
    assert expected_best(values, weights, 3) == pytest.approx(
        sum(weights[d].prod() * values[:, d].min(axis=1).mean() for d in draws)
    )
    gains = sum(weights[d].prod() * np.maximum(values[:, d].min(1, keepdims=True) - values, 0).mean(0) for d in draws)
    np.testing.assert_allclose(marginal_gains(values, np.argsort(values), weights, 4), gains, atol=1e-12)


def fictitious(count, rng, data=None):
    x, posterior = rng.random((count, 2)), GP().fit(data or data_of(noisy(bowl, 0.1), count=12, noisy=True))
    return Fictitious(x, np.zeros(count), posterior, lambda w: fit_mixture(PLANE, x, normalized(w), rng))


def test_the_closed_form_is_the_integral_and_the_mean_of_independent_draws(rng):
    samples = fictitious(4, rng)
    closed = np.exp(Boltzmann(1.5, "closed-form").weigh(samples, rng).log_weights)
    for weight, mean, variance in zip(closed, *samples.posterior.predict(samples.x), strict=True):
        normal = stats.norm(mean, np.sqrt(variance))
        assert weight == pytest.approx(integrate.quad(lambda g, n=normal: n.pdf(g) * np.exp(-1.5 * g), -15, 15)[0])
    draws = [Boltzmann(1.5, "independent").weigh(samples, rng).log_weights for _ in range(3000)]
    np.testing.assert_allclose(np.exp(draws).mean(axis=0), closed, rtol=0.1)


@pytest.mark.parametrize("oracles", ["joint", "independent", "closed-form"])
def test_on_a_known_bowl_every_boltzmann_estimate_is_its_gaussian(oracles, rng):
    data = data_of(count=60, noisy=False)
    samples = fictitious(8000, rng, data)
    samples = Fictitious(samples.x, samples.log_density, GP(warp=False).fit(data), samples.fit)
    q = samples.fit(Boltzmann(50 * data.y.std(), oracles).weigh(samples, rng).log_weights)
    np.testing.assert_allclose(q.means[0], [0.3, 0.6], atol=0.01)
    np.testing.assert_allclose(q.covariances[0], np.eye(2) / 100, atol=1e-3)


def test_the_elite_target_improves_its_objective_and_widens_with_k(rng):
    samples = fictitious(3000, rng)
    few, many = (samples.fit(Elite(k).weigh(samples, rng).log_weights) for k in (1, 100))
    values = np.minimum(samples.posterior.draw(200, rng)(samples.x), samples.posterior.data.y.min())
    assert np.trace(few.covariances[0]) < np.trace(many.covariances[0])
    assert expected_best(values, np.exp(few.log_density(samples.x)), 1) < expected_best(values, np.ones(3000), 1)


def test_an_acquisition_target_peaks_where_the_acquisition_does(rng):
    samples, acquisition = fictitious(3000, rng, data_of(count=40)), LowerConfidenceBound()
    q = samples.fit(AcquisitionTarget(acquisition).weigh(samples, rng).log_weights)
    np.testing.assert_allclose(
        q.means[0], samples.x[acquisition.scorer(samples.posterior, rng)(samples.x).argmax()], atol=0.03
    )
