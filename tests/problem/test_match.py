import pickle
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import fbmco as fb
from fbmco import plots
from fbmco.acquisition import MaxValueEntropySearch
from fbmco.errors import BrokenObjective
from fbmco.strategies import BayesianOptimization
from fbmco.surrogates import GP, Data, Warp
from fbmco.surrogates.gp.posterior import GPPosterior
from fbmco.surrogates.gp.residuals import Components, LengthWarp, ResidualLikelihood
from fbmco.tables.single_column import read_column
from tests.problems import SQUARE, params_of

TIMES = np.linspace(0, 3, 25)


def decay(params):
    return (1 + params["a"]) * np.exp(-3 * params["b"] * TIMES)


MEASURED = decay({"a": 0.3, "b": 0.6}) + 0.02 * np.random.default_rng(0).standard_normal(len(TIMES))
GOALS = {"curve": fb.Match(MEASURED, scale=0.02)}
BEST = optimize.least_squares(lambda x: (decay({"a": x[0], "b": x[1]}) - MEASURED) / 0.02, [0.5, 0.5], xtol=1e-14)


def simulate(params):
    return {"curve": decay(params), "a": params["a"]}


def curve_data(count=12):
    space = fb.Space(SQUARE)
    x = fb.space.sample(space, count, np.random.default_rng(1))
    residuals = np.array([decay(params) - MEASURED for params in space.decode(x)])
    return Data(space, x, np.sum(residuals**2, axis=1), noisy=False, residuals=residuals)


def test_each_entry_is_predicted_as_by_a_gp_of_its_own(rng):
    data = curve_data()
    posterior = GP().fit_residuals(data)
    shared = posterior._error
    x = rng.random((5, 2))
    for entry in (0, 7, 24):
        own = replace(data, y=posterior.data.residuals[:, entry], residuals=None)
        expected, _ = GPPosterior(own, Warp(), shared.kernel, shared.theta, 0.0, {}).predict(x)
        found = posterior.components.rest + posterior.moments(x)[0] @ posterior.components.axes
        np.testing.assert_allclose(found[:, entry], expected, atol=1e-6)


def test_the_likelihood_is_the_matrix_normals_and_its_gradient_is_right(rng):
    data = replace(curve_data(), noisy=True)
    components, kernel = Components(data), GP()._kernel(data)
    likelihood = ResidualLikelihood(data, kernel, True, components)
    first, second = likelihood.start + 0.3 * rng.standard_normal((2, len(likelihood.start)))
    numeric = optimize.approx_fprime(first, lambda vector: likelihood(vector)[0], 1e-6)
    np.testing.assert_allclose(likelihood(first)[1], numeric, rtol=1e-3, atol=1e-3)

    def profiled(vector):
        cov = kernel.cross(vector[:-2], data.x, data.x) + np.exp(vector[-2]) * np.eye(len(data))
        weights = np.linalg.solve(cov, np.ones(len(data)))
        centred = data.residuals - weights @ data.residuals / weights.sum()
        variance = np.mean(centred * np.linalg.solve(cov, centred))
        return -stats.multivariate_normal(cov=variance * cov).logpdf(centred.T).mean() * components.count

    def without_priors(vector):
        at = type(found := likelihood.maximum({})[0]).unpack(vector)
        return likelihood(vector)[0] - likelihood._with_priors(at, 0.0, found)[0]

    assert without_priors(first) - without_priors(second) == pytest.approx(profiled(first) - profiled(second), rel=1e-6)


def test_predicted_lengths_are_those_of_the_fictitious_oracles(rng):
    posterior = GP().fit_residuals(curve_data(6))
    x = rng.random((6, 2))
    mean, variance = posterior.predict(x)
    drawn = posterior.draw(1500, rng)(x)
    np.testing.assert_allclose(drawn.mean(axis=0), mean, rtol=0.08)
    np.testing.assert_allclose(drawn.std(axis=0), np.sqrt(variance), rtol=0.25)


def test_the_length_warp_inverts():
    warp, y = LengthWarp(scale=3.0), np.geomspace(1e-6, 1e9, 30)
    np.testing.assert_allclose(warp.inverse(warp.forward(y)), y)
    np.testing.assert_allclose(warp.slope(y), (warp.forward(y * 1.000001) - warp.forward(y)) / (1e-6 * y), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "budget", "within"),
    [
        ({}, 16, 1e-5),
        ({"strategy": "gp"}, 16, 1e-2),
        ({"strategy": "fit-based"}, 18, 1e-2),
        ({"strategy": "forest"}, 20, 30),
        ({"strategy": "immediate"}, 200, 0.1),
    ],
)
def test_the_least_squares_fit_is_found(options, budget, within):
    result = fb.optimize(simulate, SQUARE, GOALS, budget, seed=0, **options)
    assert result.value == pytest.approx(np.sum(((result.metrics["curve"] - MEASURED) / 0.02) ** 2))
    assert result.value == pytest.approx(2 * BEST.cost, rel=within)


def test_botorchs_acquisitions_get_a_model_of_the_sum_of_squares():
    strategy = BayesianOptimization(GP(), MaxValueEntropySearch())
    with_curves = fb.optimize(simulate, SQUARE, GOALS, 4, seed=0, strategy=strategy)
    plain = fb.minimize(lambda p: np.sum(((decay(p) - MEASURED) / 0.02) ** 2), SQUARE, 4, seed=0, strategy=strategy)
    assert params_of(with_curves) == params_of(plain)


def test_a_number_is_hit_exactly():
    result = fb.optimize(lambda p: 100 * p["a"] ** 2 + np.exp(p["b"]), SQUARE, {"viscosity": fb.Match(40)}, 15, seed=0)
    assert result.metrics["viscosity"] == pytest.approx(40, abs=1e-3)


def test_matches_add_up_and_skip_what_was_not_measured():
    table = fb.Match([[1, np.nan], [None, 4]], scale=[1, 2])
    loop = fb.BOLoop(SQUARE, goals={"cost": fb.Minimize(), "table": table, "number": fb.Match(10, 0.5)})
    assert loop.tell(loop.ask(), {"cost": 7, "table": [[2, np.nan], [99, 10]], "number": 11}).value == 1 + 9 + 4


@pytest.mark.parametrize("form", [list, pd.Series, torch.tensor, lambda curve: curve[:, None], np.ma.array])
def test_arrays_come_in_the_usual_forms(form):
    loop = fb.BOLoop(SQUARE, goals={"curve": fb.Match(form(MEASURED))})
    assert loop.tell(loop.ask(), form(MEASURED + 1)).value == pytest.approx(25)
    assert loop.tell(loop.ask(), {"curve": MEASURED - 1}).value == pytest.approx(25)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([],), "from 1 to 10,000"),
        ((np.zeros(10_001),), "from 1 to 10,000"),
        (([np.nan],), "finite number"),
        (([1, np.inf],), "finite number"),
        ((["1", None],), "real number"),
        (([[1], [1, 2]],), "real number"),
        (([1j],), "real number"),
        (([1, 2], 0), "positive"),
        (([1, 2], [1, np.nan]), "positive"),
        (([1, 2], [1, 2, 3]), "shape"),
    ],
)
def test_a_bad_match_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        fb.Match(*arguments)


def test_an_array_of_the_wrong_shape_stops_the_run():
    with pytest.raises(BrokenObjective, match=r'"curve" has the shape \(24,\), but its target has \(25,\)'):
        fb.optimize(lambda params: {"curve": decay(params)[1:]}, SQUARE, GOALS, 20)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200, 1e40, 1e4])
def test_a_region_where_the_simulator_fails_or_explodes_does_no_harm(bad):
    def fragile(params):
        return {"curve": np.where((TIMES > 2) & (params["a"] > 0.55), bad * (1 + params["b"]), decay(params))}

    result = fb.optimize(fragile, SQUARE, GOALS, 26, seed=0)
    assert {trial.state for trial in result.trials if trial.params["a"] > 0.55} == {"done" if bad < 1e99 else "failed"}
    assert result.value == pytest.approx(2 * BEST.cost, rel=1e-3)


def test_with_an_outcome_constraint():
    result = fb.optimize(simulate, SQUARE, GOALS | {"a": fb.Limit(upper=0.25)}, 20, seed=0)
    least = optimize.least_squares(lambda b: (decay({"a": 0.25, "b": b[0]}) - MEASURED) / 0.02, [0.5])
    assert result.value == pytest.approx(2 * least.cost, rel=1e-3)


def test_with_another_objective():
    result = fb.optimize(simulate, SQUARE, {"a": fb.Minimize()} | GOALS, 25, seed=0)
    assert len(result.front) > 8
    assert result.front[0].value < 4 * BEST.cost
    assert result.front[-1].params["a"] < 0.02


def test_with_choices_integers_batches_and_storage(tmp_path):
    space = {**SQUARE, "order": fb.Integer(1, 4), "law": fb.Categorical(["power", "exponential", "linear"])}

    def curve(params):
        t = 3 * params["b"] * TIMES
        laws = {"power": 1 / (1 + t), "exponential": np.exp(-t), "linear": np.maximum(1 - t, 0)}
        return (1 + params["a"]) * laws[params["law"]] + 0.1 * (params["order"] - 2) * np.sin(3 * TIMES)

    for _ in range(10):
        loop = fb.BOLoop(space, goals=GOALS, seed=0, storage=tmp_path / "s.db")
        for trial in loop.ask_batch(4):
            loop.tell(trial, curve(trial.params))
    result = fb.BOLoop.open(tmp_path / "s.db").result()
    assert result.goals == GOALS
    assert result.value == pytest.approx(2 * BEST.cost, rel=0.02)
    np.testing.assert_array_equal(result.metrics["curve"], curve(result.params))
    assert {(params["law"], params["order"]) for params in result.q.sample(50, seed=0)} == {("exponential", 2)}


def test_with_a_noisy_simulator(rng):
    result = fb.optimize(lambda p: decay(p) + rng.normal(0, 0.05, 25), SQUARE, GOALS, 35, seed=0, noisy=True)
    assert result.estimated
    np.testing.assert_allclose(result.x, BEST.x, atol=0.04)


@pytest.mark.parametrize("scale", [1e-4, 0.02, 0.15])
def test_plausible_params_are_the_closed_form_of_a_linear_simulator(scale, rng):
    matrix = rng.standard_normal((40, 3)) @ np.array([[1, 0.8, 0], [0, 0.5, 0], [0, 0, 3]])
    errors = scale * rng.uniform(0.5, 2, 40)
    measured = rng.normal(matrix @ [0.2, -0.1, 0.3], errors)
    covariance = np.linalg.inv(matrix.T / errors**2 @ matrix)
    mean = covariance @ matrix.T @ (measured / errors**2)

    result = fb.optimize(lambda x: matrix @ x, [(-1, 1)] * 3, {"y": fb.Match(measured, errors)}, 20, seed=0)
    samples = np.array([list(params.values()) for params in result.q.sample(3000, seed=0)])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(whitened), np.eye(3), atol=0.12)
    np.testing.assert_allclose(list(result.q.spread.values()), np.sqrt(covariance.diagonal()), rtol=0.08)
    assert len(result.q.modes) == 1
    assert pickle.loads(pickle.dumps(result)).q.sample(3, seed=1) == result.q.sample(3, seed=1)


def test_plausible_params_follow_a_ridge_and_leave_an_idle_parameter_free():
    space = {name: fb.Real(0.2, 1) for name in "abc"}
    result = fb.optimize(lambda p: p["a"] * p["b"] * TIMES, space, {"y": fb.Match(0.4 * TIMES, 0.05)}, 35, seed=0)
    a, b, c = np.array([list(params.values()) for params in result.q.sample(1000, seed=0)]).T
    assert np.std(a * b) == pytest.approx(0.05 / np.linalg.norm(TIMES), rel=0.3)
    assert np.ptp(a) > 0.5
    assert stats.kstest(c, stats.uniform(0.2, 0.8).cdf).statistic < 0.1
    assert result.q.sensitivity["c"] < 0.1


def test_what_was_never_explored_is_not_plausible():
    def peak(x):
        return x[0] * np.exp(-(((np.linspace(0, 1, 200) - x[1]) / x[2]) ** 2))

    goal = fb.Match(peak([1.0, 0.4, 0.1]), scale=0.01)
    result = fb.optimize(peak, [(0.5, 2), (0, 1), (0.05, 0.3)], {"y": goal}, 30, seed=0)
    squares = [np.sum(goal.residuals(peak(list(params.values()))) ** 2) for params in result.q.sample(500, seed=0)]
    assert stats.kstest(squares, stats.chi2(3).cdf).statistic < 0.1


def test_a_curve_is_predicted_whole_and_can_be_matched_later():
    loop = fb.BOLoop(SQUARE, goals={"a": fb.Minimize()}, seed=0, design=fb.space.Sobol(16))
    loop.run(simulate, 16)
    mean, spread = loop.predict([{"a": 0.4, "b": 0.5}] * 2, metric="curve")
    assert mean.shape == spread.shape == (2, 25)
    assert np.all(np.abs(mean - decay({"a": 0.4, "b": 0.5})) < np.minimum(4 * spread + 1e-4, 0.03))
    with pytest.raises(ValueError, match=r"trial 0.*shape"):
        loop.update_goals({"curve": fb.Match([1, 2])})
    loop.update_goals(GOALS)
    assert loop.run(simulate, 24).value == pytest.approx(2 * BEST.cost, rel=1e-3)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_short_curve_goes_through_a_table(suffix, tmp_path):
    goals = {"curve": fb.Match([1, np.nan, 3])}
    loop, copy = fb.BOLoop(SQUARE, goals=goals), fb.BOLoop(SQUARE, goals=goals)
    loop.tell(loop.ask(), [1 / 3, np.nan, 5]), loop.fail(loop.ask()), loop.ask()
    loop.export_table(path := tmp_path / f"t.{suffix}")
    assert (loop.import_table(path).known, copy.import_table(path).added) == (2, 2)
    assert copy.trials[0].value == pytest.approx(loop.trials[0].value)
    with pytest.raises(ValueError, match=r'"curve\[2\]" is empty'):
        loop.import_table(loop.to_dataframe().assign(**{"curve[0]": 1})[2:])


@pytest.mark.parametrize(
    "content",
    [
        "t,Signal\n0,1.5\n1,\n2,-2.25\n",
        "t,signal\ns,mV\n0,1.5\n1,\n2,-2.25\nthe end\n",
        "well,signal\nA,1.5\nB,\nC,-2.25\n",
        'A title\n\nt;signal \r\n0;1,5\r\n\r\n1;n/a\r\n2;"-2,25"\r\n;\r\n',
        "signal\n1.5\n\n-2.25\n\n",
        "\ufeffsignal\n1,5\nNaN\n-2,25",
    ],
)
def test_a_column_is_read_as_people_save_it(content, tmp_path):
    (tmp_path / "t.csv").write_text(content, encoding="utf-8")
    np.testing.assert_array_equal(read_column(str(tmp_path / "t.csv"), "signal"), [1.5, np.nan, -2.25])


def test_the_command_line_matches_a_column(command):
    Path("space.toml").write_text('[x]\ntype = "real"\nlow = 0\nhigh = 1\n')
    Path("my: data.csv").write_text("y,error\n0.3,0.1\n,\n0.6,0.2\nn/a,\n")
    assert '"z"' in command("init s.db --space space.toml --goal 'c:match=my: data.csv[z]'", status=1)
    command("init s.db --space space.toml --goal 'c:match=my: data.csv[y],scale=my: data.csv[error]' --goal n:match=1")
    Path("my: data.csv").unlink()
    command("ask s.db")
    assert command("tell s.db 0 c=[0.4,0.6,null] n=3 --json")["value"] == pytest.approx(1 + 4)
    command("exclude s.db 0")
    code = "import json; print(json.dumps({'c': [{x}, 2 * {x}, 9], 'n': 1}))"
    best = command("run s.db --budget 9 --json --", sys.executable, "-c", code)
    assert best["params"]["x"] == pytest.approx(0.3, abs=1e-3)
    command("report s.db page.html")
    assert "Calibration" in Path("page.html").read_text()


def test_the_plot_has_the_curve_and_its_residuals():
    result = fb.optimize(simulate, SQUARE, GOALS, 8, seed=0)
    above, below = plots.calibration(result, x=TIMES).axes
    np.testing.assert_array_equal(above.lines[-1].get_data(), [TIMES, result.metrics["curve"]])
    assert np.sum(below.lines[0].get_ydata() ** 2) == pytest.approx(result.value)


def test_changing_the_goals_back_and_forth_keeps_a_curve_with_gaps():
    goals = {"curve": fb.Match([np.nan, 1, 2])}
    loop = fb.BOLoop(SQUARE, goals=goals)
    loop.tell(loop.ask(), {"curve": [np.nan, 1, 4], "time": 1})
    for others in ({"time": fb.Minimize()}, {"curve": fb.Match([0, 1, 2])}):
        loop.update_goals(others)
        loop.update_goals(goals)
        assert loop.result().value == 4
