"""Results that disagree with the others wholesale are a change, which is not averaged away as noise."""

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import ObjectiveChanged
from tests.noise.test_estimates import LINE, parabola
from tests.problems import SQUARE, usually
from tests.problems import noisy as noisy_version

CHANGES = {
    "higher": lambda params: parabola(params) + 0.66,
    "lower": lambda params: parabola(params) - 0.66,
    "moved": lambda params: (params["x"] - 2.8) ** 2,
}


@pytest.mark.parametrize(("change", "std"), [("higher", 0), ("lower", 0.02), ("moved", 0), ("moved", 0.02)])
def test_a_run_stops_when_its_stored_objective_has_changed(tmp_path, change, std):
    def holds(seed):
        path = tmp_path / f"{seed}.db"
        fb.minimize(noisy_version(parabola, std, seed), LINE, 20, storage=path, seed=seed)
        try:
            fb.minimize(noisy_version(CHANGES[change], std, seed + 99), LINE, 40, storage=path, seed=seed)
        except ObjectiveChanged as error:
            result = fb.BOLoop.open(path).result()
            is_true = abs(result.value - CHANGES[change](result.params)) < 0.1
            return "learn_from=" in str(error) and result.number >= 20 and is_true
        return False

    assert usually(holds)


def test_a_study_without_a_file_keeps_its_results_when_it_is_stopped(caplog):
    def holds(seed):
        measure, calls = noisy_version(parabola, 0.05, seed), iter(range(99))
        result = fb.minimize(lambda params: measure(params) + 3 * (next(calls) >= 20), LINE, 45, seed=seed)
        return result.stop_reason == "change" and abs(result.value - 3 - parabola(result.params)) < 0.2

    assert usually(holds)
    assert "learn_from=" in caplog.text


@pytest.mark.parametrize("std", [0, 0.1])
def test_a_steady_objective_is_resumed(tmp_path, std):
    objective = noisy_version(parabola, std, 0)
    for budget in (12, 20, 35):
        result = fb.minimize(objective, LINE, budget, storage=tmp_path / "study.db", seed=0)
    assert (result.stop_reason, result.nfev) == ("budget", 35)


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [None, True])
@pytest.mark.parametrize("bad", [1, 3, 4])
def test_one_batch_that_is_off_is_left_out(bad, noisy):
    def strength(params):
        return 1900 - 600 * ((params["a"] - 0.6) ** 2 + (params["b"] - 0.4) ** 2)

    def holds(seed):
        measure, loop = (
            noisy_version(strength, 10, seed),
            fb.BOLoop(SQUARE, direction="maximize", noisy=noisy, seed=seed),
        )
        for batch in range(5):
            for trial in loop.ask_batch(6):
                loop.tell(trial, measure(trial.params) + 650 * (batch == bad))
        result = loop.result()
        is_named = f"trials {6 * bad} to {6 * bad + 5}" in " ".join(result.remarks)
        return is_named and abs(result.value - strength(result.params)) < 20

    assert usually(holds)


def test_a_better_region_that_is_found_late_is_no_change():
    def stepped(params):
        return parabola(params) / 10 - 3 * (params["x"] > 4)

    def holds(seed):
        rng, measure, loop = (
            np.random.default_rng(seed),
            noisy_version(stepped, 0.05, seed),
            fb.BOLoop(LINE, noisy=True),
        )
        for x in [*rng.uniform(0, 4, 20), *rng.uniform(4, 5, 8)]:
            loop.tell({"x": x}, measure({"x": x}))
        result = loop.result()
        return result.params["x"] > 4 and not result.remarks[1:] and "disagree" not in " ".join(result.remarks)

    assert usually(holds)
