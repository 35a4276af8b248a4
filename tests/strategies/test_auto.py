import numpy as np
import pytest

import fbmco as fb
from fbmco.strategies import Auto
from fbmco.strategies.auto.trust_region import TrustRegion
from fbmco.surrogates import GP, Data
from fbmco.surrogates.gp.default_models import GlobalModel, LocalModel
from tests.problems import SQUARE, bowl, data_of, noisy, usually


def ridge(params):
    return 100 * (params["a"] + params["b"] - 1) ** 2 + (params["a"] - params["b"]) ** 2


def test_fictitious_samples_turn_q_along_a_valley(rng):
    data = data_of(ridge, count=40, noisy=False)
    posterior = LocalModel(np.full(2, 0.5), np.eye(2)).fit(data)
    q = TrustRegion(data.space, np.full(2, 0.5), np.eye(2), 0.1)
    for _ in range(60):
        q = q.reshaped(posterior, rng)
    hessian = np.array([[101, 99], [99, 101]])
    np.testing.assert_allclose(q.shape @ hessian / np.sqrt(np.linalg.det(hessian)), np.eye(2), atol=0.5)


@pytest.mark.parametrize("when", [None, {"heated": True}])
def test_main_effects_predict_combinations_that_were_never_tried(when, rng):
    names = ["base", "ligand", "solvent"]
    choices = {name: fb.Categorical(list(range(6))) for name in names}
    space = fb.Space({**choices, "heated": fb.Categorical([False, True]), "time": fb.Real(0, 1, when=when)})
    effects = rng.standard_normal((3, 6))
    x = fb.space.sample(space, 140, rng)
    y = np.array([effects[range(3), [p[n] for n in names]].sum() + 3 * p.get("time", 0) ** 2 for p in space.decode(x)])

    def error(surrogate):
        return np.std(surrogate.fit(Data(space, x[:40], y[:40], noisy=False)).predict_values(x[40:])[0] - y[40:])

    assert error(GlobalModel()) < min(0.1 * y.std(), error(GP()) / 2)


def test_the_search_smooths_rough_values_but_a_prediction_passes_through_them():
    data = data_of(lambda p: bowl(p) + 0.03 * np.sin(1e6 * p["a"]), count=60, noisy=False)
    searching, predicting = (
        m.fit(data).predict_values(data.x)[0] for m in (GlobalModel(), GlobalModel().for_prediction())
    )
    assert np.std(searching - data.y) > 0.005
    np.testing.assert_allclose(predicting, data.y, atol=1e-6)


def test_a_local_model_learns_the_direction_of_a_wave():
    data = data_of(lambda p: np.sin(7 * (p["a"] + 2 * p["b"])), count=40, noisy=False)
    posterior = LocalModel(np.full(2, 0.5), np.eye(2)).fit(data)
    metric = posterior.kernel.base.metric
    across, along = metric.scale(posterior.theta[: len(metric.start)], np.array([[1.0, 2.0], [2.0, -1.0]]))
    assert np.linalg.norm(across) > 20 * np.linalg.norm(along)


def test_a_local_model_squares_a_cone_and_finds_its_tip(rng):
    def finds_it(seed):
        data = data_of(lambda p: np.hypot(p["a"] - 0.3, p["b"] - 0.6), count=20, seed=seed, noisy=False)
        posterior = LocalModel(np.full(2, 0.5), np.eye(2)).fit(data)
        x = rng.uniform([0.25, 0.55], [0.35, 0.65], (4000, 2))
        miss = np.linalg.norm(x[posterior.predict(x)[0].argmin()] - [0.3, 0.6])
        return posterior.warp.bend == "square" and miss < data.y.min() / 5

    assert usually(finds_it)


def test_the_design_has_five_points_in_any_dimension():
    for dim in (1, 30):
        assert [trial.origin for trial in fb.BOLoop([(0, 1)] * dim).ask_batch(7)].count("design") == 5


def test_a_corner_is_reached_exactly():
    result = fb.minimize(lambda p: sum(p.values()), {name: fb.Real(0, 1) for name in "abcd"}, 20, seed=0, noisy=False)
    assert result.value == 0


@pytest.mark.slow
def test_a_restart_refines_a_basin_whose_first_trials_are_worse():
    def two_wells(x):
        return min(np.linalg.norm(x - 0.25), np.linalg.norm(x - 0.8) - 1e-3) ** 2 - 1e-6 * (x[0] > 0.5)

    loop = fb.BOLoop([(0, 1)] * 2, seed=0, noisy=False)
    for x in [(0.25, 0.25), (0.1, 0.6), (0.6, 0.1), (0.5, 0.5), (0.84, 0.78)]:
        loop.tell(x, two_wells(np.array(x)))
    assert loop.run(two_wells, 110, progress=False).value < -0.9e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "least_far", "seeds"),
    [
        (lambda r: r * r, 5, 1),  # the model infers a bowl's hidden bottom, so restarts head straight back
        (lambda r: r, 10, 3),
        (lambda r: -1 / (1 + 100 * r * r), 10, 1),
    ],
)
def test_a_basin_that_was_left_is_still_refined(shape, least_far, seeds):
    def radius(params):
        return np.hypot(params["a"] - 0.3, params["b"] - 0.6)

    far = []
    for seed in range(seeds):
        result = fb.minimize(lambda p: shape(radius(p)), SQUARE, 90, seed=seed, noisy=False)
        first = next(trial for trial in result.trials if trial.origin == "restart")
        assert first._abandons == min(result.trials[: first.number], key=lambda trial: trial.value).number
        assert min(radius(trial.params) for trial in result.trials[:80]) < 1e-5
        assert radius(result.params) < 1e-5
        far.append(sum(radius(trial.params) > 0.03 for trial in result.trials[first.number :]))
    assert np.median(far) >= least_far


def test_a_restart_does_not_promise_gains_that_the_study_already_has():
    trials = fb.minimize(bowl, SQUARE, 60, seed=0, noisy=False).trials
    later = trials[[trial.origin for trial in trials].index("restart") :]
    assert np.median([trial.expected_gain for trial in later]) < 1e-4


@pytest.mark.slow
def test_restarts_go_on_alike_in_a_reopened_study(tmp_path):
    whole = fb.minimize(bowl, SQUARE, 55, seed=0, noisy=False).trials
    for budget in (47, 55):
        resumed = fb.minimize(bowl, SQUARE, budget, seed=0, noisy=False, storage=tmp_path / "study.db").trials
    assert "restart" in [trial.origin for trial in whole[:47]]
    assert [trial.params for trial in resumed] == [trial.params for trial in whole]


@pytest.mark.slow
def test_restarts_survive_failures_batches_and_the_exclusion_of_an_old_best():
    loop = fb.BOLoop(SQUARE, seed=0, noisy=False)
    for turn in range(30):
        for trial in loop.ask_batch(3):
            loop.tell(trial, np.nan if trial.params["a"] > 0.9 else bowl(trial.params))
        if turn == 24:
            assert "restart" in [trial.origin for trial in loop.trials]
            loop.exclude(loop.result().number)
    assert loop.result().value < 1e-6


def test_a_subclass_can_bring_its_own_global_model():
    class Plain(Auto):
        surrogate = GP()

    assert fb.minimize(bowl, SQUARE, 25, seed=0, noisy=False, strategy=Plain()).value < 1e-4


def test_replicates_of_the_incumbent_do_not_pass_for_convergence():
    def goes_on_refining(seed):
        loop, nearly = fb.BOLoop(SQUARE, seed=seed, noisy=False), {"a": 0.502, "b": 0.502}
        loop.run(ridge, 5, progress=False)
        for _ in range(5):
            loop.tell(nearly, ridge(nearly))
        result = loop.run(ridge, 36, progress=False)
        return "local" in {trial.origin for trial in result.trials} and result.value < 1e-7

    assert usually(goes_on_refining)


def test_under_noise_some_proposals_try_the_predicted_best():
    trials = fb.minimize(noisy(bowl, 0.02), SQUARE, 50, seed=0, noisy=True).trials[20:]
    greedy, curious = ([bowl(t.params) for t in trials if t.origin == kind] for kind in ("predicted best", "global"))
    assert len(greedy) + len(curious) == 30
    assert np.mean(greedy) < np.mean(curious) / 2


def test_a_large_study_is_modelled_by_a_subset_with_the_best():
    data = data_of(count=3000, noisy=False)
    kept = GlobalModel().fit(data).data
    assert len(kept) <= Auto.auto_settings.max_training_points
    np.testing.assert_array_equal(kept.x[kept.y.argmin()], data.x[data.y.argmin()])


def test_local_and_global_proposals_are_made_and_the_budget_changes_nothing():
    short, long = (fb.minimize(ridge, SQUARE, budget, seed=0, noisy=False) for budget in (20, 40))
    assert {trial.origin for trial in long.trials} == {"design", "global", "local"}
    assert short.trials == long.trials[:20]
    assert long.value < 1e-8


def test_a_failing_local_model_falls_back(monkeypatch):
    monkeypatch.setattr(LocalModel, "fit", lambda self, data: GP().fit(None))
    with pytest.warns(fb.FallbackWarning):
        result = fb.minimize(ridge, SQUARE, 20, seed=0, noisy=False)
    assert "local, forest fallback" in {trial.origin for trial in result.trials}


@pytest.mark.parametrize(("best", "seed"), [(0.006, 0), (0.006, 1), (0.997, 2)])
def test_an_optimum_just_inside_a_bound_is_reached(best, seed):
    assert fb.minimize(lambda x: abs(x[0] - best), [(0, 1)], 30, seed=seed).value < 1e-4


def test_the_trust_region_grows_quickly_out_of_a_cluster():
    loop = fb.BOLoop([(0, 1)], seed=0, noisy=False)
    for x in (0.9, 0.7, 0.5, 0.3, 0, 1e-5, 2e-5, 3e-5):
        loop.tell([x], abs(x - 0.1))
    assert loop.run(lambda x: abs(x[0] - 0.1), 18).value < 0.05
