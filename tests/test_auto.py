import numpy as np
import pytest
from problems import SQUARE, bowl, data_of, noisy

import fbmco as fb
from fbmco.strategies.local import Neighbourhood
from fbmco.surrogates import GP
from fbmco.surrogates.rivals import MOST_VALUES, Rivals


def ridge(params):
    return 100 * (params["a"] + params["b"] - 1) ** 2 + (params["a"] - params["b"]) ** 2


def test_fictitious_samples_turn_q_along_a_valley(rng):
    data = data_of(ridge, count=40, noisy=False)
    posterior, q = (
        Rivals(np.full(2, 0.5), np.eye(2)).fit(data),
        Neighbourhood(data.space, np.full(2, 0.5), np.eye(2), 0.1),
    )
    for _ in range(60):
        q = q.reshaped(posterior, rng)
    hessian = np.array([[101, 99], [99, 101]])
    np.testing.assert_allclose(q.shape @ hessian / np.sqrt(np.linalg.det(hessian)), np.eye(2), atol=0.5)


def test_the_rival_that_suits_the_function_wins():
    smooth, kinked = (
        Rivals().fit(data_of(f, count=60, noisy=False)) for f in (ridge, lambda p: np.abs(ridge(p) - 9) ** 0.5)
    )
    assert (smooth.memory["winner"], kinked.memory["winner"]) == ("smooth", "rough")


def test_a_large_study_is_modelled_by_a_subset_with_the_best():
    data = data_of(count=3000, noisy=False)
    kept = Rivals().fit(data).data
    assert len(kept) <= MOST_VALUES
    np.testing.assert_array_equal(kept.x[kept.y.argmin()], data.x[data.y.argmin()])


def test_both_kinds_of_step_are_taken_and_the_budget_changes_nothing():
    short, long = (fb.minimize(ridge, SQUARE, budget, seed=0, noisy=False) for budget in (20, 40))
    assert {trial.origin for trial in long.trials} == {"design", "global", "local"}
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
