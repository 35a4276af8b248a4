import numpy as np
import pytest
from scipy import stats

import fbmco as fb
from fbmco.warm_start.user_priors import UserPrior
from tests.problems import LIMITED, MIXED, SQUARE, TRADE_OFF, bowl, metrics, mixed, params_of, train

WHOLE = {"rate": 0.013, "depth": 4, "kernel": "poly", "degree": 3, "offset": 0.1}


@pytest.mark.parametrize("strategy", ["auto", "gp", "fit-based"])
def test_guesses_come_first_in_order_and_partial_ones_are_completed(strategy):
    result = fb.minimize(mixed, MIXED, 7, seed=0, strategy=strategy, guesses=[WHOLE, {"offset": 0.9}, WHOLE])
    first, second, third = result.trials[:3]
    assert (first.params, first.origin) == (WHOLE, "guess")
    assert second.params.keys() == MIXED.keys()
    assert (second.params["offset"], second.origin, third.origin) == (0.9, "guess", "design")


@pytest.mark.parametrize("guesses", [[[0.25, 0.5]], [0.25, 0.5], np.array([[0.25, 0.5]])])
def test_pairs_take_arrays(guesses):
    assert fb.minimize(np.sum, [(0, 1)] * 2, 1, guesses=guesses).x.tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    ("guess", "words"),
    [({"a": 2}, '"a"'), ({"c": 0}, '"c"'), ({"a": 0.9, "b": 0.9}, "breaks a constraint"), ({}, "no value")],
)
def test_a_guess_that_cannot_be_used_is_named_before_a_file_is_made(guess, words, tmp_path):
    space = fb.Space(SQUARE, [fb.Linear({"a": 1, "b": 1}, upper=1)])
    with pytest.raises(ValueError, match=f"The guess .*{words}"):
        fb.BOLoop(space, guesses=[{"a": 0.5}, guess], storage=tmp_path / "s.db")
    assert not (tmp_path / "s.db").exists()


def test_a_partial_guess_is_completed_within_the_constraints():
    space = fb.Space(SQUARE | {"c": fb.Real(0, 1)}, [fb.Linear({"a": 1, "b": 1, "c": 1}, equals=1)])
    params = fb.BOLoop(space, guesses=[{"a": 0.8}]).ask().params
    assert (params["a"], sum(params.values())) == (0.8, pytest.approx(1))


def test_a_script_that_is_run_again_evaluates_only_new_guesses(tmp_path):
    guesses = [{"a": 0.1, "b": 0.2}, {"a": 0.7}]
    for budget in (1, 6, 8):
        result = fb.minimize(bowl, SQUARE, budget, seed=0, guesses=guesses, storage=tmp_path / "s.db")
    assert params_of(result) == params_of(fb.minimize(bowl, SQUARE, 8, seed=0, guesses=guesses))
    result = fb.minimize(bowl, SQUARE, 10, guesses=[*guesses, {"b": 0.05}], storage=tmp_path / "s.db")
    assert [trial.number for trial in result.trials if trial.origin == "guess"] == [0, 1, 8]


def test_a_guess_counts_as_tried_when_it_was_told_moved_or_excluded():
    loop = fb.BOLoop(SQUARE, guesses=[{"a": 0.1, "b": 0.1}, {"a": 0.2, "b": 0.2}, {"a": 0.3, "b": 0.3}], seed=0)
    loop.tell({"a": 0.1, "b": 0.1}, 1)
    loop.tell(loop.ask(), 2, params={"a": 0.25, "b": 0.2})
    loop.exclude(loop.ask())
    assert [trial.origin for trial in (*loop.trials, loop.ask())] == ["told", "guess", "guess", "design"]


def test_each_guess_is_replicated():
    result = fb.minimize(bowl, SQUARE, 4, guesses=[{"a": 0.1}, {"a": 0.2}], replicate=fb.Replicate(each=2))
    assert [params["a"] for params in params_of(result)] == [0.1, 0.1, 0.2, 0.2]


def test_the_prior_is_a_normal_peak_over_a_floor(rng):
    x = rng.random((50, 2))
    expected = np.log(stats.norm(0.3, 0.2).pdf(x[:, 0]) + np.exp(-2))
    np.testing.assert_allclose(UserPrior(fb.Space(SQUARE), [{"a": 0.3}]).log_density(x), expected)


def test_a_guess_a_thousandfold_off_is_overcome():
    space = {"rate": fb.Real(1e-6, 1, log=True), "b": fb.Real(0, 1)}
    guesses = [{"rate": 1e-5, "b": 1}]
    result = fb.minimize(lambda p: (np.log10(p["rate"]) + 2) ** 2 + p["b"] ** 2, space, 25, seed=0, guesses=guesses)
    assert result.value < 0.01


@pytest.mark.parametrize("goals", [LIMITED, TRADE_OFF])
def test_with_goals_and_batches(goals):
    loop = fb.BOLoop(SQUARE, goals=goals, seed=0, noisy=False, guesses=[{"a": 0.5, "b": 0.75}, {"a": 0.6}])
    for _ in range(3):
        for trial in loop.ask_batch(4):
            loop.tell(trial, metrics(trial.params))
    assert [trial.origin for trial in loop.trials].count("guess") == 2
    assert len({tuple(params.values()) for params in params_of(loop)}) == 12


def test_with_workers_and_steps(tmp_path):
    guesses = [{"a": 0.3, "b": 0.6}, {"a": 0.9}]
    result = fb.minimize(train, SQUARE, 5, steps=20, workers=2, guesses=guesses, storage=tmp_path / "s.db")
    assert [trial.origin for trial in result.trials].count("guess") == 2
    assert result.params == guesses[0]
