import math

import numpy as np
import pytest
from scipy import stats

import fbmco as fb
from fbmco.errors import NoHitsWarning
from fbmco.integration import Estimate, Polynomial
from fbmco.integration.bayesian import held_out_errors, integral_of
from fbmco.integration.inputs import Inputs
from fbmco.integration.uncertainty import error_shape, outermost
from fbmco.surrogates import GP, Data
from tests.problems import usually

NORMAL = stats.norm()


def holds(estimate, truth):
    low, high = estimate.interval
    return low <= truth <= high


@pytest.mark.parametrize("options", [{}, {"method": "bayesian"}, {"sampling": "sobol"}, {"proposal": stats.norm(0.5)}])
def test_the_interval_counts_the_tails_that_no_sample_reached(options):
    estimates = [fb.integrate(math.exp, NORMAL, 40, seed=seed, **options) for seed in range(25)]
    assert sum(holds(e, math.exp(0.5)) for e in estimates) >= 21
    assert np.median([e.stderr / e.plain_stderr for e in estimates]) < 1 / 3


def test_samples_from_integrate_are_ordinary_ones():
    estimate = fb.integrate(math.exp, NORMAL, 400, seed=1)
    assert stats.kstest(estimate.x[:, 0], NORMAL.cdf).pvalue > 0.01
    assert estimate.plain == pytest.approx(estimate.y.mean())
    assert fb.stackmc(estimate.x, estimate.y, NORMAL) == estimate


@pytest.mark.parametrize("method", ["stacked", "plain", "bayesian"])
@pytest.mark.parametrize("hits", [0, 50])
def test_without_hits_or_misses_the_interval_is_clopper_and_pearsons(method, hits):
    with pytest.warns(NoHitsWarning, match="all 50 samples") as caught:
        estimate = fb.integrate(lambda z: (z > 6) == (hits == 0), NORMAL, 50, method=method, seed=0)
    assert caught[0].filename == __file__
    for level in (0.8, 0.95):
        assert estimate.interval_at(level) == pytest.approx(tuple(stats.binomtest(hits, 50).proportion_ci(level)))
    assert estimate.stderr > 1 / 50


def test_a_proposal_that_only_hits_does_not_make_an_event_certain(rng):
    x = rng.normal(7, 1, 50)
    with pytest.warns(NoHitsWarning):
        assert holds(fb.stackmc(x, x > 3, NORMAL, proposal=stats.norm(7)), NORMAL.sf(3))


@pytest.mark.parametrize("usual", [0, 7])
def test_a_constant_that_is_no_bool_says_nothing_of_a_rare_loss(usual):
    with pytest.warns(NoHitsWarning, match="unbounded"):
        estimate = fb.integrate(lambda z: usual + 1e6 * (z > 5), NORMAL, 100, seed=0)
    assert (estimate.value, estimate.interval) == (usual, (-math.inf, math.inf))


def test_a_control_variates_mean_is_right_on_a_rough_density():
    heights, edges = np.array([1, 9, 2, 0, 0, 3, 8, 1]), np.arange(2.0, 11)
    histogram = stats.rv_histogram((heights, edges), density=False)()
    estimate = fb.integrate(lambda x: x**2, histogram, 200, seed=0)
    assert estimate.value == pytest.approx(truth := heights @ np.diff(edges**3) / 3 / heights.sum(), rel=1e-3)
    assert holds(estimate, truth)


def test_an_exact_fit_leaves_room_for_a_jump_that_no_sample_saw():
    estimates = [fb.integrate(lambda z: z**2 + 2 * (z > 2.5), NORMAL, 50, seed=seed) for seed in range(20)]
    assert np.mean([holds(each, 1 + 2 * NORMAL.sf(2.5)) for each in estimates]) >= 0.85
    assert np.median([np.ptp(each.interval) for each in estimates]) < 0.2  # plain Monte Carlo's is 0.8


@pytest.mark.parametrize("shape", [lambda z: 2 * z, lambda z: z + 1, np.abs])
def test_samples_of_another_distribution_are_refused(shape, rng):
    x = shape(rng.normal(size=100))
    with pytest.raises(fb.FbmcoError, match="proposal"):
        fb.stackmc(x, x**2, NORMAL)


def test_a_tail_too_long_to_sum_is_refused_at_once():
    with pytest.raises(fb.FbmcoError, match="tail"):
        fb.integrate(lambda n: 1 / n, stats.zipf(2), 50, seed=0)


def test_a_fit_is_not_trusted_where_the_proposal_never_goes():
    def payoff(z):
        return max(z - 2.5, 0)

    def is_no_worse(block):
        seeds = range(20 * block, 20 * block + 20)
        stacked = [fb.integrate(payoff, NORMAL, 100, proposal=stats.norm(3.5), seed=seed) for seed in seeds]
        return max(abs(e.value - truth) for e in stacked) < 2 * max(abs(e.plain - truth) for e in stacked)

    def covers(seed):
        return holds(fb.integrate(payoff, NORMAL, 40, proposal=stats.norm(3.5), method="bayesian", seed=seed), truth)

    truth = NORMAL.pdf(2.5) - 2.5 * NORMAL.sf(2.5)
    assert usually(is_no_worse)
    assert usually(covers)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_plain_interval_holds_students_and_is_skewed_towards_the_tail(sign, rng):
    y = sign * rng.exponential(size=60)
    estimate = fb.stackmc(rng.random(60), y, stats.uniform(), fitters=[])
    low, high = stats.t.interval(0.95, 59, y.mean(), stats.sem(y))
    assert estimate.stderr == pytest.approx(stats.sem(y))
    assert estimate.skewness == pytest.approx(stats.skew(y) / math.sqrt(60), rel=0.05)
    assert estimate.interval[0] <= low < high <= estimate.interval[1]
    assert sign * (np.mean(estimate.interval) - y.mean()) > 0.1 * estimate.stderr


def test_an_estimate_without_a_shape_has_the_normal_interval():
    estimate = Estimate(1.0, 2.0, 1.0, 2.0, (), np.zeros((4, 1)), np.zeros(4))
    assert estimate.interval == pytest.approx(stats.norm(1, 2).interval(0.95))


def test_heavy_tails_leave_few_degrees_of_freedom(rng):
    kurtosis = 6  # Laplace's
    found = error_shape(rng.laplace(size=200_000), 1.0)[0]
    assert found == pytest.approx(2 * 200_000 / (kurtosis - 1), rel=0.1)


def test_the_outermost_samples_come_from_both_tails(rng):
    x = rng.lognormal(size=100)
    assert sorted(x[outermost(x[:, None])]) == [*np.sort(x)[:5], *np.sort(x)[-5:]]


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (-3, 1000)])
def test_the_error_follows_the_units(scale, shift, rng):
    x = rng.standard_normal(60)
    one, other = (fb.stackmc(x, y, NORMAL, fitters=Polynomial(4)) for y in (np.exp(x), shift + scale * np.exp(x)))
    assert other.stderr / abs(scale) == pytest.approx(one.stderr, rel=1e-4)


def test_the_gps_held_out_errors_are_those_of_refitting(rng):
    inputs = Inputs([stats.uniform(), NORMAL])
    x = inputs.sample(20, "independent", rng)
    posterior = GP("rbf", warp=False).fit(Data(fb.Space([(0, 1)] * 2), inputs.unit(x), np.abs(x.sum(axis=1))))
    mask = np.arange(20) < 4
    (errors,), (shift,) = held_out_errors(posterior, inputs, mask[None])
    refit = posterior.given(posterior.data.take(~mask))
    expected = posterior.data.y[mask] - refit.predict(posterior.data.x[mask])[0]
    np.testing.assert_allclose(errors[mask], expected, atol=1e-6)
    assert shift == pytest.approx(integral_of(refit, inputs)[0] - integral_of(posterior, inputs)[0], abs=1e-6)


@pytest.mark.parametrize("method", ["stacked", "plain", "bayesian"])
def test_the_fewest_samples_give_an_interval(method):
    estimate = fb.integrate(math.exp, NORMAL, 4, method=method, seed=0)
    assert -math.inf < estimate.interval[0] < estimate.value < estimate.interval[1] < math.inf
