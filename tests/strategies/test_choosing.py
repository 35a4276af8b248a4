import numpy as np
import pytest
from scipy import stats

import fbmco as fb
from fbmco.acquisition import LowerConfidenceBound, PosteriorMean, ThompsonSampling
from fbmco.mco.elite import elite_gain
from fbmco.strategies import Auto, BayesianOptimization, ImmediateSampling
from fbmco.surrogates import GP, Forest
from fbmco.surrogates.gp import default_models
from tests.problems import SQUARE, bowl, data_of, noisy, told, usually


def test_the_elite_gain_agrees_with_joint_draws_from_gpytorch(rng):
    import torch

    posterior = GP().fit(data_of(count=6, noisy=False))
    taken, x = rng.random((3, 2)), rng.random((6, 2))
    joint = posterior.to_botorch().posterior(torch.tensor(posterior.inputs(np.vstack([taken, x])))).distribution
    draws = stats.multivariate_normal(joint.mean.detach(), joint.covariance_matrix.detach()).rvs(200_000, rng)
    bests = np.minimum(draws[:, :3].min(axis=1), posterior.data.y.min())
    expected = np.maximum(bests[:, None] - draws[:, 3:], 0).mean(axis=0)
    assert expected.max() > 0.01
    gains = np.exp(elite_gain(posterior, taken, 1.0, rng, pairs=20_000)(x))
    assert gains == pytest.approx(expected, rel=0.05, abs=2e-4)
    assert np.exp(elite_gain(posterior, taken, 1.0, rng)(taken)).max() < 1e-4


def test_a_batch_takes_one_fit_of_each_model_and_has_local_steps_beside_pending_ones(monkeypatch):
    loop = fb.BOLoop(SQUARE, seed=0, noisy=False)
    loop.run(bowl, 22)
    loop.ask_batch(3)
    fitted = []
    for model in (default_models.GlobalModel, default_models.LocalModel):
        monkeypatch.setattr(
            model, "fit", lambda self, data, fit=model.fit: fitted.append(type(self)) or fit(self, data)
        )
    batch = loop.ask_batch(16)
    assert len(fitted) == len(set(fitted)) == 2
    assert {trial.origin for trial in batch} == {"local", "global"}
    assert len({str(trial.params) for trial in loop.trials}) == 41


def test_another_surrogate_supplies_the_global_proposals_and_is_stored(tmp_path, monkeypatch):
    fb.BOLoop(SQUARE, strategy=Auto(Forest(trees=8)), storage=tmp_path / "s.db", seed=0, noisy=False)
    monkeypatch.delattr(default_models.GlobalModel, "fit")
    loop = fb.BOLoop.open(tmp_path / "s.db")
    assert loop.strategy == Auto(Forest(trees=8))
    assert {trial.origin for trial in loop.run(bowl, 20).trials} == {"design", "global", "local"}


def test_a_wrong_guess_does_not_move_the_predicted_best():
    def is_where_predicted(seed):
        loop = fb.BOLoop(SQUARE, noisy=True, seed=seed, guesses=[{"a": 0.95, "b": 0.05}])
        objective, distances = noisy(bowl, 0.02, seed), []
        grid = [{"a": a, "b": b} for a in np.linspace(0, 1, 41) for b in np.linspace(0, 1, 41)]
        while not distances:
            trial = loop.ask()
            if trial.origin == "predicted best":
                best = grid[np.argmin(loop.predict(grid)[0])]
                distances.append(np.hypot(*(trial.params[name] - best[name] for name in "ab")))
            loop.tell(trial, objective(trial.params))
        return distances[0] < 0.05

    assert usually(is_where_predicted)


@pytest.mark.parametrize("acquisition", [LowerConfidenceBound(), ThompsonSampling(), PosteriorMean()])
def test_a_prior_tips_the_balance_but_does_not_outweigh_the_data(acquisition):
    points = [(a, b) for a in np.linspace(0, 1, 4) for b in np.linspace(0, 1, 4)] + [(0.95, 0.05)]
    values = [bowl({"a": a, "b": b}) for a, b in points]

    def is_near_the_optimum(seed):
        options = {"strategy": BayesianOptimization(acquisition=acquisition), "guesses": [{"a": 0.95, "b": 0.05}]}
        return bowl(told(SQUARE, points, values, seed=seed, noisy=False, **options).ask().params) < 0.01

    assert usually(is_near_the_optimum)


def test_immediate_sampling_allows_for_the_tried_integers_that_it_rejects():
    def has_the_targets_spread(seed):
        space, options = (
            dict.fromkeys("ab", fb.Integer(-15, 15)),
            {"strategy": ImmediateSampling(beta=1.0), "seed": seed},
        )
        result = fb.minimize(lambda p: (p["a"] ** 2 + p["b"] ** 2) / 8, space, 150, noisy=False, **options)
        return list(result.q.spread.values()) == pytest.approx([2, 2], abs=0.15)

    assert usually(has_the_targets_spread)
