import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from scipy import stats

import fbmco as fb
from fbmco.acquisition import ExpectedImprovement
from fbmco.problem.pareto import hypervolume, pareto_ranks, undominated_region
from fbmco.strategies.history import build_history
from fbmco.surrogates import GP, Warp
from fbmco.surrogates.gp.probit import sites
from fbmco.surrogates.hypervolume import HypervolumeImprovement
from fbmco.surrogates.multi_output import fit_outputs
from fbmco.surrogates.normal import log_probability_between
from tests.problems import LIMITED, SQUARE, TRADE_OFF, metrics


def sphere_front(count, objectives, rng):
    points = np.abs(rng.standard_normal((count, objectives)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def posterior_of(goals, count=25):
    loop = fb.BOLoop(SQUARE, goals=goals, seed=0, noisy=False, design=fb.space.Sobol(count))
    loop.run(metrics, count)
    return fit_outputs(GP(), build_history(loop._study, noisy=False).data())


@pytest.mark.parametrize("objectives", [1, 2, 3, 6])
def test_ranks_are_those_of_brute_force(objectives, rng):
    points = rng.integers(0, 4, (60, objectives)).astype(float)
    dominates = np.all(points[:, None] <= points, axis=2) & np.any(points[:, None] < points, axis=2)
    ranks = pareto_ranks(points)
    assert ranks.tolist() == [ranks[dominates[:, row]].max(initial=-1) + 1 for row in range(60)]


@pytest.mark.parametrize("objectives", [2, 3, 4])
@pytest.mark.parametrize("decimals", [1, 9])
def test_the_boxes_hold_the_hypervolume_that_a_point_adds(objectives, decimals, rng):
    front = sphere_front(15, objectives, rng).round(decimals)
    reference = np.full(objectives, 0.95)
    points = rng.uniform(-0.1, 1, (50, objectives))
    added = [hypervolume(np.vstack([front, point]), reference) - hypervolume(front, reference) for point in points]
    np.testing.assert_allclose(undominated_region(front, reference, rng).gain(points), added, atol=1e-12)


def test_with_many_objectives_the_one_box_touches_the_front(rng):
    front = sphere_front(40, 6, rng)
    (corner,) = undominated_region(front, np.full(6, 9.0), rng).upper
    assert (front - corner).max(axis=1).min() == pytest.approx(0, abs=1e-12)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_expected_hypervolume_improvement_is_botorchs(objectives, rng):
    from botorch.utils.testing import MockModel, MockPosterior

    front = sphere_front(12, objectives, rng)
    reference = np.full(objectives, 1.2)
    mean, std = rng.uniform(0, 1, (30, objectives)), rng.uniform(0.05, 0.5, (30, objectives))
    ours = HypervolumeImprovement(undominated_region(front, reference, rng), [Warp()] * objectives)(mean, std)

    model = MockModel(MockPosterior(mean=torch.tensor(-mean[:, None]), variance=torch.tensor(std[:, None] ** 2)))
    partitioning = FastNondominatedPartitioning(torch.tensor(-reference), torch.tensor(-front))
    theirs = ExpectedHypervolumeImprovement(model, (-reference).tolist(), partitioning)(torch.zeros(30, 1, 1).double())
    np.testing.assert_allclose(np.exp(ours), theirs, rtol=1e-6, atol=1e-12)


def test_under_a_warp_the_hypervolume_is_still_in_the_objectives_units(rng):
    front = sphere_front(30, 2, rng)
    boxes = undominated_region(front, np.full(2, 1.1), rng)
    warp = Warp.fit(front.ravel(), knee=0.5)
    mean, std = warp.forward(np.array([[0.5, 0.6]])), np.full((1, 2), 0.4)
    sampled = boxes.gain(warp.inverse(rng.normal(mean, std, (20_000, 2)))).mean()
    assert np.exp(HypervolumeImprovement(boxes, [warp] * 2)(mean, std)) == pytest.approx(sampled, rel=0.03)


def test_a_hopeless_point_still_has_a_slope_toward_the_front(rng):
    score = HypervolumeImprovement(undominated_region(sphere_front(9, 3, rng), np.full(3, 1.2), rng), [Warp()] * 3)
    scores = score(np.outer([0.8, 1, 5, 500], np.ones(3)), np.full((4, 3), 1e-3))
    assert np.isfinite(scores).all()
    assert np.all(np.diff(scores) < 0)


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 1), (1, np.inf), (-1, 2), (60, 61), (-61, -60), (0, 1e-6)])
def test_the_probability_of_feasibility_is_scipys(lower, upper):
    inside = np.clip(0.0, lower, upper)
    expected = stats.norm.logpdf(inside) - stats.truncnorm.logpdf(inside, lower, upper)
    found = log_probability_between(3 + 2 * np.array(lower), 3 + 2 * np.array(upper), np.array(3.0), np.array(2.0))
    assert found == pytest.approx(expected, rel=1e-6)


def test_the_signed_warp_is_odd_about_its_pivot_and_inverts(rng):
    y = 5 + rng.standard_cauchy(30)
    warp = Warp.fit(y, 0.3, "signed", pivot=5.0)
    np.testing.assert_allclose(warp.forward(y) + warp.forward(10 - y), 2 * warp.forward(np.array(5.0)))
    np.testing.assert_allclose(warp.inverse(warp.forward(y)), y)
    np.testing.assert_allclose(warp.slope(y), (warp.forward(y + 1e-6) - warp.forward(y - 1e-6)) / 2e-6, rtol=1e-4)


def test_probit_sites_agree_with_the_signs(rng):
    x = np.array([0.0, 0.3, 0.5, 0.9])
    signs = np.array([1, 1, -1, -1])
    gram = np.exp(-np.abs(x - x[:, None]))
    draws = rng.multivariate_normal(np.zeros(4), gram, 400_000)
    agreeing = draws[np.all(np.sign(draws + 0.1 * rng.standard_normal(draws.shape)) == signs, axis=1)]
    values, errors = sites(gram, signs, 0.1)
    gain = gram @ np.linalg.inv(gram + np.diag(errors**2))
    np.testing.assert_allclose(gain @ values, agreeing.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(np.sqrt((gram - gain @ gram).diagonal()), agreeing.std(axis=0), rtol=0.1)


def test_constrained_improvement_is_that_of_the_fictitious_samples(rng):
    posterior = posterior_of(LIMITED, count=7)
    x = fb.space.sample(posterior.data.space, 400, rng)
    scores = ExpectedImprovement().scorer(posterior, rng)(x)
    merits = posterior.draw_apart(np.repeat(x[[scores.argmax()]], 40_000, axis=0), rng)
    sampled = np.maximum(posterior.data.y.min() - merits, 0).mean()
    assert np.exp(scores.max()) == pytest.approx(sampled, rel=0.05)


def test_oracles_rank_feasible_points_by_value_and_then_the_others_by_violation(rng):
    x = np.array([[0.47, 0.77], [0.9, 0.9], [0.4, 0.7], [0.3, 0.6], [0.2, 0.2]])
    assert np.all(np.diff(posterior_of(LIMITED).draw(8, rng)(x)) > 0)


def test_oracles_rank_points_by_the_hypervolume_that_they_add(rng):
    on_front, near, far = posterior_of(TRADE_OFF).draw(8, rng)(np.array([[0.55, 0.6], [0.55, 0.9], [0.55, 0.1]])).T
    assert np.all((on_front < 0) & (near >= 0) & (near < far))


def test_other_data_give_the_same_models():
    posterior = posterior_of(LIMITED)
    fewer = posterior.given(posterior.data.take(np.arange(20)))
    np.testing.assert_allclose(fewer.moments(fewer.data.x)[0], posterior.moments(fewer.data.x)[0], atol=1e-3)
    assert [len(part.data) for part in fewer.parts] == [20, 20]


def test_a_boundary_is_followed_to_its_best_point():
    np.testing.assert_allclose(
        posterior_of(LIMITED).extra_candidates(np.array([[0.9, 0.4]])), [[0.45, 0.75]] * 4, atol=0.01
    )
