import numpy as np
import pytest

import fbmco as fb
from fbmco.strategies.auto.local import Neighbourhood
from fbmco.strategies.auto.rivals import MOST_VALUES, Rivals
from fbmco.strategies.auto.strategy import _has_settled
from fbmco.surrogates import GP, Data
from tests.problems import SQUARE, bowl, data_of, noisy


def ridge(params):
    return 100 * (params["a"] + params["b"] - 1) ** 2 + (params["a"] - params["b"]) ** 2


def test_fictitious_samples_turn_q_along_a_valley(rng):
    data = data_of(ridge, count=40, noisy=False)
    posterior, q = (
        Rivals(np.full(2, 0.5), np.eye(2)).fit(data),
        Neighbourhood(data.space, np.full(2, 0.5), np.eye(2), 0.1),
    )
    for _ in range(60):
        q = q.reshaped(posterior, 0.3, rng)
    hessian = np.array([[101, 99], [99, 101]])
    np.testing.assert_allclose(q.shape @ hessian / np.sqrt(np.linalg.det(hessian)), np.eye(2), atol=0.5)


def test_the_rival_that_suits_the_function_wins():
    smooth, kinked = (
        Rivals().fit(data_of(f, count=60, noisy=False)) for f in (ridge, lambda p: np.abs(ridge(p) - 9) ** 0.5)
    )
    assert (smooth.memory["winner"], kinked.memory["winner"]) == ("smooth", "rough")


def test_a_local_model_learns_the_direction_of_a_wave():
    data = data_of(lambda p: np.sin(7 * (p["a"] + 2 * p["b"])), count=40, noisy=False)
    posterior = Rivals(np.full(2, 0.5), np.eye(2)).fit(data)
    metric = posterior.kernel.base.metric
    across, along = metric.scale(posterior.theta[: len(metric.start)], np.array([[1.0, 2.0], [2.0, -1.0]]))
    assert np.linalg.norm(across) > 20 * np.linalg.norm(along)


def test_a_local_model_finds_the_tip_of_a_cone():
    data = data_of(lambda p: np.hypot(p["a"] - 0.3, p["b"] - 0.6), count=20, noisy=False)
    warp = Rivals(np.full(2, 0.5), np.eye(2)).fit(data).warp
    assert warp.bend == "square"
    assert warp.knee * warp.scale == pytest.approx(data.y.min(), rel=0.01)


def test_the_prior_against_faces_does_not_keep_it_from_a_corner():
    result = fb.minimize(lambda p: sum(p.values()), {name: fb.Real(0, 1) for name in "abcd"}, 20, seed=0, noisy=False)
    assert result.value == 0


@pytest.mark.parametrize(("width", "power", "settled"), [(1e-5, 2, True), (1e-5, 1, False), (1e-2, 8, False)])
def test_a_basin_settles_in_both_place_and_value(width, power, settled, rng):
    x = np.vstack([rng.random((5, 2)), 0.5 + width * rng.uniform(-1, 1, (6, 2))])
    assert _has_settled(Data(fb.Space(SQUARE), x, np.linalg.norm(x - 0.5, axis=1) ** power)) == settled


@pytest.mark.parametrize("shape", [lambda r: r * r, lambda r: r, lambda r: -1 / (1 + 100 * r * r)])
def test_the_search_leaves_a_settled_basin(shape):
    def radius(params):
        return np.hypot(params["a"] - 0.3, params["b"] - 0.6)

    trials = fb.minimize(lambda p: shape(radius(p)), SQUARE, 80, seed=0, noisy=False).trials
    late = [radius(trial.params) for trial in trials[60:] if trial.origin != "local"]
    assert min(radius(trial.params) for trial in trials) < 1e-5
    assert len(late) >= 12
    assert min(late) > 0.025


def test_repeats_of_the_best_trial_do_not_pass_for_convergence():
    loop, nearly = fb.BOLoop(SQUARE, seed=0, noisy=False), {"a": 0.502, "b": 0.502}
    loop.run(ridge, 5, progress=False)
    for _ in range(5):
        loop.tell(nearly, ridge(nearly))
    result = loop.run(ridge, 30, progress=False)
    assert "local" in {trial.origin for trial in result.trials}
    assert result.value < 1e-7


def test_under_noise_some_steps_try_the_predicted_best():
    trials = fb.minimize(noisy(bowl, 0.02), SQUARE, 50, seed=0, noisy=True).trials[20:]
    greedy, curious = ([bowl(t.params) for t in trials if t.origin == kind] for kind in ("predicted best", "global"))
    assert len(greedy) + len(curious) == 30
    assert np.mean(greedy) < np.mean(curious) / 2


def test_a_large_study_is_modelled_by_a_subset_with_the_best():
    data = data_of(count=3000, noisy=False)
    kept = Rivals().fit(data).data
    assert len(kept) <= MOST_VALUES
    np.testing.assert_array_equal(kept.x[kept.y.argmin()], data.x[data.y.argmin()])


def test_both_kinds_of_step_are_taken_and_the_budget_changes_nothing():
    short, long = (fb.minimize(ridge, SQUARE, budget, seed=0, noisy=False) for budget in (20, 40))
    assert {trial.origin for trial in long.trials} == {"design", "global", "local", "exploration"}
    assert short.trials == long.trials[:20]
    assert long.value < 1e-8


@pytest.mark.parametrize(
    ("objective", "is_noisy"), [(noisy(bowl, 0.05), True), (lambda p: bowl(p) + 0.05 * np.sin(1e9 * p["a"]), False)]
)
def test_one_repeat_tells_noise_from_ruggedness(objective, is_noisy):
    result = fb.minimize(objective, SQUARE, 70, seed=0)
    assert [trial.origin for trial in result.trials].count("noise check") == 1
    assert (result.value != result.best_observed.value) == is_noisy


def test_a_failing_local_model_falls_back(monkeypatch):
    fit = Rivals.fit
    monkeypatch.setattr(Rivals, "fit", lambda self, data: fit(self, data) if self.centre is None else GP().fit(None))
    with pytest.warns(fb.FallbackWarning):
        result = fb.minimize(ridge, SQUARE, 20, seed=0, noisy=False)
    assert "local, forest fallback" in {trial.origin for trial in result.trials}


@pytest.mark.parametrize(("best", "seed"), [(0.006, 0), (0.006, 1), (0.997, 2)])
def test_an_optimum_just_inside_a_bound_is_reached(best, seed):
    assert fb.minimize(lambda x: abs(x[0] - best), [(0, 1)], 30, seed=seed).value < 1e-4


def test_the_reach_grows_quickly_out_of_a_cluster():
    loop = fb.BOLoop([(0, 1)], seed=0, noisy=False)
    for x in (0.9, 0.7, 0.5, 0.3, 0, 1e-5, 2e-5, 3e-5):
        loop.tell([x], abs(x - 0.1))
    assert loop.run(lambda x: abs(x[0] - 0.1), 18).value < 0.05
