import copy
import functools
import json
import time
from collections import Counter

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import fbmco as fb
from fbmco.strategies.presets import PRESETS
from tests.problems import MIXED, SQUARE, bowl, mixed, noisy, params_of, usually


@functools.cache
def memory_of(strategy):
    loop = fb.BOLoop(SQUARE, seed=0, strategy=strategy)
    loop.run(bowl, 12)
    return loop._study.memory


@pytest.mark.parametrize("strategy", [name for name in PRESETS if name != "random"])
class TestStrategyContract:
    @pytest.mark.slow
    def test_it_beats_its_own_start_on_a_mixed_space(self, strategy):
        values = [trial.value for trial in fb.minimize(mixed, MIXED, 50, seed=0, strategy=strategy).trials]
        assert np.median(values[-15:]) < np.median(values[:10])

    def test_the_seed_and_plain_memory_decide_the_trials(self, strategy):
        straight, paused = (fb.BOLoop(MIXED, seed=3, strategy=strategy, budget=30) for _ in range(2))
        straight.run(mixed)
        for _ in range(30):
            trial = paused.ask()
            paused.tell(trial, mixed(trial.params))
            paused._study.memory = json.loads(json.dumps(paused._study.memory, allow_nan=False))
            if trial.number == 20:
                paused.result(), paused.predict([trial.params])
        assert params_of(straight) == params_of(paused)
        assert fb.BOLoop(MIXED, seed=4, strategy=strategy).ask().params != straight.trials[0].params

    @pytest.mark.parametrize("source", PRESETS)
    def test_memory_from_elsewhere_does_no_harm(self, strategy, source):
        loop = fb.BOLoop([(0, 1)] * 3, seed=0, strategy=strategy)
        for x in np.random.default_rng(0).random((12, 3)):
            loop.tell(x, x.sum())
        loop._study.memory = copy.deepcopy(memory_of(source))
        assert loop.run(np.sum, 14).nfev == 14

    @pytest.mark.parametrize("told", [0, 15])
    def test_eight_asks_are_usefully_different(self, strategy, told):
        loop = fb.BOLoop(SQUARE, seed=0, strategy=strategy)
        if told:
            loop.run(bowl, told)
        trials = [loop.ask() for _ in range(8)]
        assert pdist(loop.space.encode(trial.params for trial in trials)).min() > 1e-5
        distances = pdist(loop.space.encode(trial.params for trial in trials if trial.origin != "local"))
        # Independent draws from q are as close as q is narrow.
        assert distances.min() > {"auto": 0.025, "gp": 0.025, "forest": 0.025, "fit-based": 0.009}.get(strategy, 1e-5)
        assert np.median(distances) > 0.02

    def test_fixing_a_child_activates_its_parents(self, strategy):
        loop = fb.BOLoop(MIXED, seed=0, strategy=strategy)
        loop.run(mixed, 25)
        for trial in loop.ask_batch(3, fixed={"offset": 0.25, "rate": 0.01}):
            assert trial.params.items() >= {"offset": 0.25, "rate": 0.01, "kernel": "poly"}.items()


def test_pairs_work_as_in_scipy():
    result = fb.minimize(lambda x: np.sum((x - [1, -2]) ** 2), [(-5, 5), (-5, 5)], budget=25, seed=0)
    np.testing.assert_allclose(result.x, [1, -2], atol=0.05)
    assert (result.fun, result.nfev, result.stop_reason) == (result.best_observed.value, 25, "budget")


def test_the_budget_counts_the_whole_study():
    loop = fb.BOLoop(SQUARE, seed=0)
    loop.tell({"a": 0, "b": 0}, 0.45), loop.fail(loop.ask(), "spilt")
    by_hand = loop.ask()
    assert loop.run(bowl, 6).nfev == loop.run(bowl, 6).nfev == 6
    assert by_hand.state == "pending"


@pytest.mark.parametrize(
    ("tell", "words"),
    [
        (lambda loop: loop.tell({"a": 0.5}, 1), '"b" is missing'),
        (lambda loop: loop.tell({"a": 0.5, "b": 0.5, "z": 1}, 1), 'no parameter "z"'),
        (lambda loop: loop.tell({"a": "0.5", "b": 0.5}, 1), '"a"'),
        (lambda loop: loop.tell([0.5], 1), "a value for each"),
        (lambda loop: loop.tell(0, 1), "already told"),
        (lambda loop: loop.fail(loop.trials[0]), "already told"),
        (lambda loop: loop.tell(9, 1), "no trial 9"),
        (lambda loop: loop.tell(1, "1"), "one number"),
        (lambda loop: loop.tell(1, np.ones(2)), "one number"),
        (lambda loop: loop.tell(1, 1, stderr=-1), "stderr"),
        (lambda loop: loop.tell(1, 1, params={"a": 1}), "missing"),
        (lambda loop: loop.tell(fb.BOLoop(SQUARE, seed=5).ask_batch(2)[1], 1), "another study"),
        (lambda loop: loop.ask(fixed={"a": 2}), "cannot be fixed"),
    ],
)
def test_a_bad_call_changes_nothing(tell, words):
    loop = fb.BOLoop(SQUARE, seed=0)
    loop.tell(loop.ask_batch(2)[0], 0.5)
    before = repr(loop.trials)
    with pytest.raises(ValueError, match=words):
        tell(loop)
    assert repr(loop.trials) == before


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"budget": 0}, "at least 1"),
        ({"budget": None}, "Nothing would end"),
        ({"strategy": "gpp"}, "Did you mean 'gp'"),
        ({"design": "lhs"}, "latin-hypercube"),
        ({"seed": -1}, "seed"),
        ({"noisy": "yes"}, "noisy"),
        ({"stop": 3}, "Target"),
        ({"sead": 3}, "Did you mean 'seed'"),
        ({"replicate": fb.Replicate(each=2), "noisy": False}, "noise-free objective"),
        ({"replicate": fb.Replicate(final=5)}, "leave nothing"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(options, words):
    with pytest.raises(fb.FbmcoError, match=words):
        fb.minimize(pytest.fail, SQUARE, **{"budget": 5, **options})


def test_the_params_really_used_are_recorded():
    loop = fb.BOLoop(SQUARE, seed=0)
    first, second = loop.ask_batch(2)
    loop.tell(first, 1, params={"a": 0.5, "b": 0.25})
    loop.tell(second.params, 2)
    assert [(t.state, t.value) for t in loop.trials] == [("done", 1), ("done", 2)]
    assert loop.result().params == {"a": 0.5, "b": 0.25}


def test_points_out_of_bounds_are_learned_from_but_not_proposed():
    loop = fb.BOLoop({"a": fb.Real(0, 1)}, seed=0)
    for a in (-0.6, -0.3, -0.1, 1.1, 1.3, 1.6):
        loop.tell({"a": a}, (a - 0.4) ** 2)
    assert loop.predict([{"a": 1.3}])[0] == pytest.approx(0.81, abs=0.02)
    assert 0.2 < loop.ask().params["a"] < 0.6


def test_predictions_are_in_the_users_units_and_direction():
    loop = fb.BOLoop(SQUARE, direction="maximize", seed=0)
    loop.run(lambda p: 500 - 100 * bowl(p), 20)
    mean, std = loop.predict([{"a": 0.3, "b": 0.6}, {"a": 0.5, "b": 0.5}])
    np.testing.assert_allclose(mean, [500, 495], atol=1)
    assert np.all((std > 0) & (std < 2))


@pytest.mark.parametrize("declared", [True, None])
def test_under_noise_the_answer_is_the_best_predicted(declared):
    loop = fb.BOLoop(SQUARE, seed=0, noisy=declared)
    result = loop.run(noisy(bowl, 0.05), 50)
    assert result.params in params_of(result)
    assert result.value == pytest.approx(loop.predict([result.params])[0][0])
    assert result.best_observed.value < result.value - 0.03
    assert abs(result.value - bowl(result.params)) < 3 * result.stderr + 0.01


def test_the_answer_can_be_the_best_observed():
    result = fb.minimize(noisy(bowl, 0.05), SQUARE, 15, seed=0, noisy=True, answer="observed")
    assert result.value == min(trial.value for trial in result.trials)


def test_every_point_can_be_replicated():
    result = fb.minimize(noisy(bowl, 0.05), SQUARE, 21, seed=0, replicate=fb.Replicate(each=3))
    assert set(Counter(map(repr, params_of(result))).values()) == {3}
    assert [trial.origin for trial in result.trials].count("design") == 5


def test_the_incumbent_can_be_replicated():
    def has_several_repeats(seed):
        trials = fb.minimize(noisy(bowl, 0.05), SQUARE, 25, seed=seed, replicate=fb.Replicate(incumbent=3)).trials
        repeats = [trial for trial in trials if trial.origin == "replicate"]
        for repeat in repeats:
            earlier = trials[: repeat.number]
            means = [np.mean([t.value for t in earlier if t.params == u.params]) for u in earlier]
            assert repeat.params == earlier[np.argmin(means)].params
        return len(repeats) > 3

    assert usually(has_several_repeats)


@pytest.mark.parametrize("stop", [(), fb.Target(0.2)])
def test_final_replicates_give_the_value_and_its_error(stop):
    result = fb.minimize(noisy(bowl, 0.05), SQUARE, 30, seed=0, replicate=fb.Replicate(final=6), stop=stop)
    values = [trial.value for trial in result.trials[-6:]]
    assert params_of(result)[-6:] == [result.params] * 6
    assert (result.value, result.stderr) == pytest.approx((np.mean(values), np.std(values, ddof=1) / 6**0.5))
    assert (result.nfev == 30) == (not stop)


def test_a_target_stops_at_the_first_trial_that_reaches_it():
    result = fb.maximize(lambda p: -bowl(p), SQUARE, seed=0, noisy=False, stop=fb.Target(-1e-3))
    assert result.stop_reason == "target"
    assert [trial.value >= -1e-3 for trial in result.trials] == [False] * (result.nfev - 1) + [True]


def test_wall_time_stops(monkeypatch):
    loop = fb.BOLoop(SQUARE, seed=0)
    monkeypatch.setattr(time, "monotonic", lambda: 10.0 * len(loop.trials))
    result = loop.run(bowl, 50, stop=[fb.Target(-1), fb.WallTime(25)])
    assert (result.stop_reason, result.nfev) == ("time", 3)


def test_stagnation_counts_from_the_last_real_gain():
    values = iter([5, 5, 5, 5, 5, 5, 4, 3.99, 3.98, 3.97, 0])
    result = fb.minimize(lambda p: next(values), SQUARE, 50, seed=0, stop=fb.Stagnation(3, tolerance=0.1))
    assert (result.stop_reason, result.nfev) == ("stagnation", 10)


def test_the_acquisition_threshold_is_in_the_objectives_units():
    small, large = (
        fb.minimize(lambda p, k=k: k * bowl(p), SQUARE, 60, seed=0, stop=fb.AcquisitionBelow(k * 1e-4))
        for k in (1, 1024)
    )
    assert (small.stop_reason, small.nfev) == ("acquisition", large.nfev)
    assert small.value < 1e-3


def test_a_callback_sees_each_trial_and_can_stop():
    seen = []
    result = fb.minimize(bowl, SQUARE, 50, callback=lambda trial: seen.append(trial.value) or len(seen) == 4)
    assert (result.stop_reason, seen) == ("callback", [trial.value for trial in result.trials])


def test_ctrl_c_loses_nothing():
    def interrupted_once(calls):
        def objective(params):
            calls.append(params)
            if len(calls) == 4:
                raise KeyboardInterrupt
            return bowl(params)

        return objective

    result = fb.minimize(interrupted_once([]), SQUARE, 10, seed=0)
    assert (result.stop_reason, result.nfev) == ("interrupted", 3)
    loop, objective = fb.BOLoop(SQUARE, seed=0), interrupted_once([])
    with pytest.raises(KeyboardInterrupt):
        loop.run(objective, 10)
    assert params_of(loop.run(objective, 10)) == params_of(fb.minimize(bowl, SQUARE, 10, seed=0))


@pytest.mark.parametrize("progress", [True, False, None])
def test_on_a_terminal_the_bar_shows_unless_it_is_silenced(progress, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fb.minimize(bowl, SQUARE, 3, progress=progress)
    assert ("3/3" in capsys.readouterr().err) == (progress is not False)


def test_only_true_from_a_callback_stops():
    assert fb.minimize(bowl, SQUARE, 3, callback=lambda trial: 17).stop_reason == "budget"


def test_final_replicates_end_the_run_beside_trials_that_stay_pending():
    loop = fb.BOLoop(SQUARE, seed=0, replicate=fb.Replicate(final=4))
    loop.ask_batch(2)
    result = loop.run(noisy(bowl, 0.05), 16)
    assert params_of(result)[-4:] == [result.params] * 4


def test_ctrl_c_says_how_to_go_on(tmp_path, caplog):
    def interrupted(params):
        if fb.current_trial().number == 2:
            raise KeyboardInterrupt
        return bowl(params)

    with pytest.raises(KeyboardInterrupt) as raised:
        fb.minimize(interrupted, SQUARE, 5, storage=tmp_path / "study.db")
    assert "To go on, run the same code again" in raised.value.__notes__[0]
    assert fb.minimize(interrupted, SQUARE, 5).nfev == 2
    assert "pass it as learn_from=" in caplog.text
