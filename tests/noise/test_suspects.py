"""A reading that the others contradict is not the answer, and one that is merely unusual is believed."""

import json
import math

import numpy as np
import pytest

import fbmco as fb
from fbmco.cli.main import main
from tests.noise.test_estimates import LINE, parabola
from tests.problems import SQUARE, told, usually
from tests.problems import noisy as noisy_version


def true_yield(params):
    return 80 * math.exp(-((params["a"] - 0.6) ** 2 + (params["b"] - 0.4) ** 2) * 2)


def campaign(seed, factor=10, **settings):
    """Thirty yields, of which the poorest, whose number is returned too, is mistyped."""
    rng = np.random.default_rng(seed)
    x = rng.random((30, 2))
    y = np.array([true_yield({"a": a, "b": b}) for a, b in x]) + rng.normal(0, 0.5, 30)
    wrong = int(np.argsort(y)[8])
    y[wrong] *= factor
    return told(SQUARE, x, y, direction="maximize", **settings), wrong


@pytest.mark.parametrize("noisy", [None, True])
@pytest.mark.parametrize("factor", [10, 1000, 2])
def test_a_mistyped_result_is_a_suspect_and_not_the_answer(noisy, factor):
    def holds(seed):
        loop, wrong = campaign(seed, factor, noisy=noisy)
        result = loop.result()
        assert result.best_observed.number == wrong
        best = max(true_yield(trial.params) for trial in result.trials)
        return result.suspects == [wrong] and true_yield(result.params) > best - 2 and abs(result.value - best) < 2

    assert usually(holds)


def test_a_suspect_is_named_with_its_remedies_and_goes_when_it_is_mended(tmp_path, capsys):
    path = str(tmp_path / "study.db")
    loop, wrong = campaign(0, storage=path, noisy=True)
    assert f"correct({wrong}, ...)" in loop.result().remarks[0]
    assert loop.predict([loop.trials[wrong].params])[0] < 80

    main(["best", path])
    shown = capsys.readouterr().out
    assert f"trial {wrong}" in shown
    assert "fbmco correct" in shown
    assert "fbmco exclude" in shown
    main(["best", path, "--json"])
    assert json.loads(capsys.readouterr().out)["suspects"] == [wrong]

    loop.correct(wrong, loop.trials[wrong].value / 10)
    assert loop.result().suspects == []


def test_with_exact_values_or_an_observed_answer_every_reading_is_believed():
    for settings in ({"noisy": False}, {"answer": "observed"}):
        loop, wrong = campaign(0, **settings)
        assert (loop.result().number, loop.result().suspects) == (wrong, [])


@pytest.mark.parametrize("noisy", [None, True])
def test_a_suspect_that_would_be_the_answer_is_repeated_next(noisy):
    def holds(seed):
        loop, wrong = campaign(seed, noisy=noisy)
        return loop.ask().params == loop.trials[wrong].params

    assert usually(holds)


@pytest.mark.parametrize("std", [0, 0.1])
@pytest.mark.parametrize("call", [3, 13])
def test_a_blunder_does_not_meet_a_target(std, call):
    def holds(seed):
        measure, calls = noisy_version(parabola, std, seed), iter(range(99))
        objective = lambda params: measure(params) - 50 * (next(calls) == call)  # noqa: E731
        result = fb.minimize(objective, LINE, 22, stop=fb.Target(-10), seed=seed)
        return result.stop_reason == "budget" and result.suspects == [call] and abs(result.value) < 0.3

    assert usually(holds)


def test_replicates_that_agree_by_rounding_do_not_vouch_for_a_mistyped_result():
    def holds(seed):
        first, wrong = campaign(seed)
        trials = [*first.trials, first.trials[wrong - 1]]
        loop = told(
            SQUARE, [list(t.params.values()) for t in trials], [round(t.value) for t in trials], direction="maximize"
        )
        return loop.result().suspects == [wrong] and loop.ask().params == trials[wrong].params

    assert usually(holds)


def well(params):
    return parabola(params) / 10 - 5 * math.exp(-(((params["x"] - 4) / 0.01) ** 2))


def test_a_narrow_well_in_an_exact_objective_is_the_answer():
    x = np.r_[np.linspace(0, 5, 29), 4]
    result = told(LINE, x, [well({"x": each}) for each in x]).result()
    assert (result.params, result.suspects, result.stderr) == ({"x": 4}, [], None)


def test_a_well_that_replicates_bear_out_is_the_answer():
    def holds(seed):
        measure, x = noisy_version(well, 0.05, seed), np.r_[np.linspace(0, 5, 29), 4, 4]
        result = told(LINE, x, [measure({"x": each}) for each in x]).result()
        return result.params == {"x": 4} and not result.suspects and abs(result.value + 4.6) < 0.3

    assert usually(holds)


def test_noise_that_grows_across_the_space_makes_no_suspects():
    def holds(seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 5, 100)
        return (
            not told(LINE, x, (x - 2) ** 2 + 0.02 * 50 ** (x / 5) * rng.normal(size=100), noisy=True).result().suspects
        )

    assert usually(holds)
