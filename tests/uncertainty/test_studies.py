import sys

import numpy as np
import pytest
from scipy import stats

import fbmco as fb
from fbmco import plots
from fbmco.optuna import to_optuna

LOAD = stats.norm(1, 0.1)
SPACE = {"x": fb.Real(0.5, 2), "load": fb.Uncertain(LOAD)}
GOALS = {"mass": fb.Minimize(), "stress": fb.Limit(upper=1, probability=0.95)}
SEEDS = range(3)


def beam(params):
    return {"mass": params["x"], "stress": params["load"] / params["x"]}


def bowl(params):
    return (params["x"] - params["load"]) ** 2


@pytest.fixture(scope="module")
def designed():
    return fb.optimize(beam, SPACE, GOALS, 24, seed=0)


def test_a_limit_holds_with_its_probability(designed):
    assert designed.params == {"x": pytest.approx(LOAD.ppf(0.95), abs=0.02)}
    assert designed.probabilities["stress"] == pytest.approx(LOAD.cdf(designed.params["x"]), abs=0.01)
    assert designed.feasible
    assert {designed.trials[number].params["x"] for number in designed.replicates} == {designed.params["x"]}
    assert len({designed.trials[number].params["load"] for number in designed.replicates}) > 4


def test_plots_show_the_statistic_of_a_design(designed):
    assert list(plots.parameter_importance(designed, metric="stress")) == ["x"]
    x, stress = plots.partial_dependence(designed, metric="stress").axes[0].lines[0].get_data()
    searched = (x > 1.05) & (x < 1.3)
    assert stress[searched] == pytest.approx(LOAD.ppf(0.95) / x[searched], rel=0.05)
    # A lighter design may have held in its own scenario.
    assert np.nanmin(plots.convergence(designed).axes[0].lines[0].get_ydata()) > LOAD.ppf(0.93)


def test_predict_gives_the_statistic_of_a_design_or_the_value_in_a_scenario():
    loop = fb.BOLoop(SPACE, seed=0)
    loop.run(bowl, 20)
    assert loop.predict([{"x": 1.0}, {"x": 1.2}])[0] == pytest.approx([0.01, 0.05], abs=0.004)
    assert loop.predict([{"x": 1.2, "load": 1.1}])[0] == pytest.approx([0.01], abs=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["fails", "crashes"])
def test_a_limit_that_only_fails_or_crashes_gets_a_probability(fault):
    def objective(params):
        if fault == "crashes" and params["load"] > params["x"]:
            raise ArithmeticError
        return {"mass": params["x"], "stress": 2.0 * (params["load"] > params["x"])}

    results = [fb.optimize(objective, SPACE, GOALS, 30, seed=seed) for seed in SEEDS]
    chances = LOAD.cdf([result.params["x"] for result in results])
    assert 0.93 < np.median(chances) < 0.9999
    assert np.median(np.abs(chances - [result.probabilities["stress"] for result in results])) < 0.04


def test_a_probability_that_no_design_meets_is_not_claimed():
    result = fb.optimize(beam, SPACE | {"x": fb.Real(0.5, 1.05)}, GOALS, 20, seed=0)
    assert not result.feasible
    assert result.probabilities["stress"] == pytest.approx(LOAD.cdf(result.params["x"]), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty", [lambda excess: 1e4 * np.maximum(excess, 0) ** 2, lambda excess: 20.0 * (excess > 0)]
)
def test_the_error_bar_of_an_expectation_allows_for_a_huge_penalty_or_a_jump(penalty):
    loads, errors = LOAD.ppf((np.arange(100_000) + 0.5) / 100_000), []
    for seed in SEEDS:
        found = fb.minimize_expectation(lambda x, w: x[0] + penalty(w - x[0]), [(0.2, 2)], LOAD, 30, seed=seed)
        errors.append(abs(found.params["x0"] + penalty(loads - found.params["x0"]).mean() - found.value) / found.stderr)
    assert np.median(errors) < 2


def test_an_expectation_over_correlated_inputs_is_minimised_among_candidates():
    inputs, rows = stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]]), [{"x": x} for x in (0.0, 0.3, 0.8, 1.5)]
    found = fb.minimize_expectation(lambda p, w: (p["x"] * w[0] - w[1]) ** 2, fb.Candidates(rows), inputs, 40, seed=0)
    assert (found.params, found.value) == ({"x": 0.8}, pytest.approx(0.36, abs=0.15))


def test_scatter_at_a_bound_never_takes_the_objective_beyond_it():
    result = fb.minimize(lambda p: p["x"] + p["x"] ** 2, {"x": fb.Real(0, 1, scatter=0.1)}, 16, seed=0)
    assert all(0 <= trial.params["x"] <= 1 for trial in result.trials)
    assert (result.params["x"], result.value) == pytest.approx((0, 0.01), abs=0.02)


@pytest.mark.slow
def test_several_objectives_have_a_front_of_statistics():
    goals = {"mass": fb.Minimize(), "stress": fb.Minimize(quantile=0.9)}
    result = fb.optimize(beam, SPACE, goals, 22, seed=0)
    estimates = [metrics for metrics, _ in result.front_estimates.values()]
    assert len(estimates) > 3
    assert np.median([each["mass"] * each["stress"] for each in estimates]) == pytest.approx(LOAD.ppf(0.9), rel=0.02)
    assert plots.front(result).axes


@pytest.mark.parametrize("storage", ["study.db", "study/"])
def test_workers_resume_a_stored_study_and_check_one_design(storage, tmp_path):
    path, space = f"{tmp_path}/{storage}", SPACE | {"soil": fb.Uncertain(["clay", "clay", "sand"])}
    loop = fb.BOLoop(space, storage=path, seed=0, guesses=[{"x": 1.5}])
    for trial in loop.ask_batch(10):
        loop.tell(trial, bowl(trial.params))
    result = fb.minimize(bowl, space, 24, storage=path, workers=2)
    assert result.trials[0].params["x"] == 1.5
    assert len(result.replicates) >= 4
    assert fb.BOLoop.open(path).result().params == result.params == {"x": pytest.approx(1, abs=0.1)}


def test_trials_pass_through_a_table_and_to_optuna_and_teach_another_study(tmp_path):
    loop, other = (fb.BOLoop(SPACE, seed=0) for _ in range(2))
    for x, load in [(1.0, 1.0), (1.5, 0.9), (0.7, 1.1), (2.0, 1.6), (1.2, 1.0)]:
        loop.tell({"x": x, "load": load}, (x - load) ** 2)
    loop.export_table(tmp_path / "trials.csv")
    other.import_table(tmp_path / "trials.csv")
    assert [trial.params for trial in other.trials] == [trial.params for trial in loop.trials]
    assert [trial.params for trial in to_optuna(loop).trials] == [trial.params for trial in loop.trials]
    assert fb.BOLoop(SPACE, learn_from=loop).ask().params.keys() == SPACE.keys()


def test_the_command_line_designs_and_reports(command, tmp_path):
    (tmp_path / "space.toml").write_text(
        """
        x = {type = "real", low = 0.5, high = 2}
        load = {type = "uncertain", distribution = "norm", loc = 1, scale = 0.1}
        """
    )
    command('init s.db --space space.toml --goal mass:minimize --goal "stress:<=1,probability=0.9" --seed 0')
    code = "import json; print(json.dumps(dict(mass={x}, stress={load} / {x})))"
    best = command("run s.db --budget 18 --json --", sys.executable, "-Sc", code)
    assert best["params"] == {"x": pytest.approx(LOAD.ppf(0.9), abs=0.03)}
    assert best["probabilities"]["stress"] == pytest.approx(0.9, abs=0.04)
    assert "chance that stress holds" in command("best s.db")
    command("report s.db page.html")
    assert "predicted statistic" in (tmp_path / "page.html").read_text()
