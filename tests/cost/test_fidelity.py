import shutil
from pathlib import Path

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import InvalidValue, NoResult
from fbmco.study import read_space, space_as_toml
from fbmco.surrogates import GP
from tests.problems import LIMITED, SQUARE, TRADE_OFF, bowl, data_of, metrics, usually

SPACE = SQUARE | {"cells": fb.Fidelity(fb.Integer(4, 32, log=True))}
LOSS = {"loss": fb.Minimize()}


def units(allowance):
    return fb.Cost(allowance, metric="units")


def meshed(params):
    """Every coarser mesh flatters the loss."""
    error = 4 / params["cells"] - 1 / 8
    own = metrics(params)
    flattered = {
        "loss": own["loss"] - error,
        "near": own["near"] - error,
        "curve": [params["a"] + error / 20, params["b"]],
    }
    return own | flattered | {"units": (params["cells"] / 32) ** 1.5}


def test_cheap_levels_are_used_and_are_never_the_answer():
    result = fb.optimize(meshed, SPACE, LOSS, units(6), seed=0, stop=fb.Target(-0.1))
    assert (result.params["cells"], result.best_observed.params["cells"], result.stop_reason) == (32, 32, "budget")
    assert result.value < 1e-3
    assert sum(trial.params["cells"] < 32 for trial in result.trials) > 6


@pytest.mark.parametrize("cheap", [lambda params: -bowl(params), lambda params: np.sin(40 * params["a"] * params["b"])])
def test_a_reversed_or_unrelated_level_does_little_harm(cheap):
    def objective(params):
        return {
            "loss": bowl(params) if params["mesh"] == "fine" else cheap(params),
            "units": 1 if params["mesh"] == "fine" else 0.3,
        }

    space = SQUARE | {"mesh": fb.Fidelity(fb.Categorical(["coarse", "fine"], ordered=True))}
    assert np.median([fb.optimize(objective, space, LOSS, units(20), seed=seed).value for seed in range(3)]) < 2e-3


def test_a_small_allowance_still_reaches_the_target_level():
    assert fb.optimize(meshed, SPACE, LOSS, units(1.2), seed=0).params["cells"] == 32


def test_it_goes_with_limits_several_objectives_and_a_match():
    limited = fb.optimize(meshed, SPACE, LIMITED, units(6), seed=0)
    assert (limited.feasible, limited.params["cells"], limited.value) == (True, 32, pytest.approx(0.045, abs=0.01))
    front = fb.optimize(meshed, SPACE, TRADE_OFF, units(5), seed=0).front
    assert [trial.params["cells"] for trial in front] == [32] * max(len(front), 2)
    fitted = fb.optimize(meshed, SPACE, {"curve": fb.Match([0.3, 0.6], scale=0.01)}, units(6), seed=0)
    assert fitted.params == pytest.approx({"a": 0.3, "b": 0.6, "cells": 32}, abs=0.005)
    assert "cells" not in fitted.param_stderrs


@pytest.mark.parametrize("strategy", ["auto", "gp", "fit-based"])
def test_it_goes_with_noise_batches_and_guesses(rng, strategy):
    options = {"noisy": True, "seed": 0, "strategy": strategy, "guesses": [{"a": 0.35, "b": 0.55}]}
    loop = fb.BOLoop(SPACE, budget=fb.Cost(5), **options)
    while sum(trial.cost for trial in loop.trials) < 5:
        for trial in loop.ask_batch(3):
            found = meshed(trial.params)
            loop.tell(trial, found["loss"] + 0.002 * rng.standard_normal(), cost=found["units"])
    result = loop.result()
    assert (loop.trials[0].params, result.params["cells"]) == ({"a": 0.35, "b": 0.55, "cells": 32}, 32)
    assert bowl(result.params) < 0.01
    at_target, coarse = loop.predict([{"a": 0.3, "b": 0.6}, {"a": 0.3, "b": 0.6, "cells": 7}])[0]
    assert (at_target, coarse < -0.2) == (pytest.approx(0, abs=0.05), True)


def test_the_target_may_be_the_low_end_and_a_level_can_be_fixed():
    space = SQUARE | {"tolerance": fb.Fidelity(fb.Real(1e-6, 1e-2, log=True), target=1e-6)}
    loop = fb.BOLoop(space, budget=fb.Cost(10), seed=0)
    rough = loop.tell(loop.ask(), 1.0, cost=1)
    assert rough.params["tolerance"] > 1e-4
    with pytest.raises(NoResult, match="target fidelity, tolerance 1e-06"):
        loop.result()
    assert loop.tell(loop.ask(fixed={"tolerance": 1e-6}), 2.0, cost=1).number == loop.result().number


def test_the_variance_that_an_observation_explains_is_its_squared_correlation():
    posterior = GP().fit(data_of(count=6, noisy=False))
    x = np.array([[0.5, 0.5], [0.55, 0.5], [0.9, 0.1]])
    draws = posterior.draw(20_000, np.random.default_rng(0))(x)
    np.testing.assert_allclose(posterior.variance_explained(x[:1], x), np.corrcoef(draws.T)[0] ** 2, atol=0.06)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fb.minimize(bowl, SPACE, 20), "budget=fbmco.Cost"),
        (lambda: fb.BOLoop(SPACE).ask(), "budget=fbmco.Cost"),
        (lambda: fb.BOLoop(SPACE, budget=fb.Cost(9)).run(bowl, 20), "budget=fbmco.Cost"),
        (lambda: fb.BOLoop(SPACE, steps=5), "Drop either"),
        (lambda: fb.Space(SPACE | {"b": fb.Fidelity(fb.Real(0, 1))}), "one fidelity"),
        (lambda: fb.Space({"b": fb.Fidelity(fb.Real(0, 1))}), "only a fidelity"),
        (lambda: fb.Space(SQUARE | {"b": fb.Fidelity(fb.Categorical([1, 2]))}), "set ordered to true"),
        (lambda: fb.Space(SQUARE | {"b": fb.Fidelity(fb.Integer(1, 9), target=12)}), '"b": the target cannot be 12'),
        (lambda: fb.Space(SQUARE | {"b": fb.Fidelity((1, 9))}), "expected a Real"),
    ],
)
def test_what_cannot_work_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_space_files_and_the_command_line_hold_a_fidelity(command):
    Path("space.toml").write_text(space_as_toml(fb.Space(SPACE)).replace("target = 32\n", ""))
    assert read_space("space.toml").target_fidelity == {"cells": 32}
    command("init s.db --space space.toml --goal loss:minimize")
    assert "--cost 3600" in command("ask s.db", status=1)
    command("update s.db --cost 10,metric=units")
    assert "a fidelity with the target 32" in command("show s.db")
    assert command("ask s.db --json")[0]["params"]["cells"] < 32
    with pytest.raises(ValueError, match="fidelity=None instead of True"):
        fb.BOLoop(SQUARE | {"cells": SPACE["cells"].dimension}, storage="s.db")


def test_the_fixture_opens_resumes_and_is_plotted_at_the_target_by_cost(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "data" / "format-4-cost.db", tmp_path / "s.db")
    loop = fb.BOLoop.open(tmp_path / "s.db")
    assert (loop.budget, loop.space.target_fidelity) == (units(4), {"cells": 32})
    assert [trial.cost for trial in loop.trials] == [meshed(trial.params)["units"] for trial in loop.trials]
    result = loop.run(meshed, units(6))
    pytest.importorskip("matplotlib")
    from fbmco import plots

    (axes,) = plots.convergence(result).axes
    spent, best = axes.lines[0].get_data()
    assert (axes.get_xlabel(), spent[-1], np.nanmin(best)) == ("cost (units)", pytest.approx(result.cost), result.value)
    assert plots.parameter_importance(result).keys() == {"a", "b"}


def test_a_small_gain_at_a_cheap_level_does_not_end_the_run():
    result = fb.optimize(meshed, SPACE, LOSS, units(20), seed=0, stop=fb.AcquisitionBelow(0.05))
    assert (result.params["cells"], result.stop_reason) == (32, "acquisition")


@pytest.mark.parametrize("replicate", [fb.Replicate(final=4), fb.Replicate(incumbent=2)])
def test_the_answer_and_the_incumbent_are_replicated_at_the_target(replicate):
    def objective(params):
        return meshed(params) | {"units": 1 if params["cells"] == 32 else 0.7}

    result = fb.optimize(objective, SPACE, LOSS, units(3.4), seed=0, replicate=replicate)
    assert {trial.params["cells"] for trial in result.trials if "replicate" in trial.origin} == {32}


def test_a_cheap_level_that_always_fails_is_left_for_the_target():
    def objective(params):
        return meshed(params) if params["cells"] > 10 else 1 / 0

    result = fb.optimize(objective, SPACE, LOSS, units(9), seed=0)
    assert [trial.state for trial in result.trials] == ["failed"] * 6 + ["done"] * 3


def test_an_open_loop_asks_under_a_cost_that_another_has_stored(tmp_path):
    loop = fb.BOLoop(SPACE, storage=tmp_path / "s.db")
    fb.BOLoop(SPACE, storage=tmp_path / "s.db", budget=fb.Cost(9))
    assert loop.ask().params["cells"] < 32


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_cheap_level_on_another_scale_does_not_spoil_predictions(factor):
    def holds(seed):
        rng = np.random.default_rng(seed)
        space = SQUARE | {"mesh": fb.Fidelity(fb.Categorical(["coarse", "fine"], ordered=True))}
        loop, points = (
            fb.BOLoop(space, goals=LOSS, budget=units(99), noisy=False),
            [{"a": a, "b": b} for a, b in rng.random((72, 2))],
        )

        def scores():
            centre, spread = loop.predict(points[42:])
            errors = np.abs(centre - [1 + bowl(point) for point in points[42:]])
            return errors.mean(), np.mean(errors < 2 * spread)

        for point in points[:12]:
            loop.tell(point | {"mesh": "fine"}, {"loss": 1 + bowl(point), "units": 1})
        alone = scores()
        for point in points[12:42]:
            loop.tell(point | {"mesh": "coarse"}, {"loss": factor * (1 + bowl(point)), "units": 0.1})
        return scores()[0] < 1.2 * alone[0] and scores()[1] > 0.8

    assert usually(holds)


def test_a_target_that_is_the_cheapest_level_stops_the_run():
    def simulate(params):
        return {"loss": bowl(params) - params["size"], "units": (0.02 / params["size"]) ** 2}

    loop = fb.BOLoop(SQUARE | {"size": fb.Fidelity(fb.Real(0.02, 0.1, log=True))}, goals=LOSS, seed=0)
    with pytest.raises(InvalidValue, match=r"target=0\.02"):
        loop.run(simulate, units(15))
    assert len(loop.trials) < 15
    loop.update_space(SQUARE | {"size": fb.Fidelity(fb.Real(0.02, 0.1, log=True), target=0.02)})
    assert loop.run(simulate, units(15)).params["size"] == 0.02


@pytest.mark.parametrize("ending", [{"callback": lambda trial: trial.number >= 3}, {"stop": fb.Stagnation(1, 9)}])
def test_a_run_that_is_ended_early_has_an_answer_at_the_target(ending):
    result = fb.optimize(meshed, SPACE, LOSS, units(50), seed=0, **ending)
    assert (result.params["cells"], result.stop_reason != "budget") == (32, True)


def test_a_crash_on_a_coarse_mesh_is_charged_what_that_mesh_costs():
    loop = fb.BOLoop(SPACE, goals=LOSS, budget=units(99), seed=0)
    for cells in (4, 32) * 6:
        loop.tell(point := {"a": len(loop.trials) / 12, "b": 0.5, "cells": cells}, meshed(point))
    before = loop.result().cost
    loop.fail(loop.ask(fixed={"cells": 4}))
    assert loop.result().cost - before == pytest.approx((4 / 32) ** 1.5, rel=0.3)
