import html
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import fbmco as fb
from fbmco.results.precision import with_error
from tests.problems import SQUARE

T = np.linspace(0, 1, 20)


@pytest.fixture(autouse=True)
def _reports_without_plots(monkeypatch):
    """The plots are slow, and have tests of their own."""
    monkeypatch.setattr("fbmco.report.page._plots", lambda result: ())


def told(curve, space, goals, points):
    loop = fb.BOLoop(space, goals=goals)
    for point in points:
        loop.tell(dict(zip(loop.space.names, point, strict=True)), curve(*point))
    return loop.result()


def student(freedom):
    return stats.t(freedom).ppf(0.975) / stats.norm.ppf(0.975)


def around(centre, rng, count=20):
    return [centre, *centre * (1 + 0.05 * rng.standard_normal((count, len(centre))))]


def test_boxbod_has_nists_certified_errors_wherever_it_is_shown(command):
    days = np.array([1, 2, 3, 5, 7, 10])
    space, goals = (
        {"b1": fb.Real(1, 500), "b2": fb.Real(0.01, 5, log=True)},
        {"y": fb.Match([109, 149, 149, 191, 213, 224])},
    )
    result = fb.optimize(lambda p: p["b1"] * (1 - np.exp(-p["b2"] * days)), space, goals, 25, seed=0, storage="s.db")
    certified = {"b1": 12.3545 * student(8), "b2": 0.10456 * student(8)}
    assert result.q.spread == result.param_stderrs == pytest.approx(certified, rel=0.01)
    assert not result.remarks
    command("report s.db page.html")
    for text in (repr(result), result._repr_html_(), command("best s.db"), Path("page.html").read_text("utf-8")):
        assert all(part in text for part in ("214 ± 15", "0.55 ± 0.12", "-0.73"))
    shown = command("best s.db --json")
    assert shown["param_stderrs"] == pytest.approx(result.param_stderrs)
    assert shown["correlations"] == [{"params": ["b1", "b2"], "correlation": pytest.approx(-0.73, abs=0.005)}]


@pytest.mark.parametrize("scale", [None, 0.002])
def test_a_narrow_valley_has_the_covariance_of_curve_fit(scale, rng):
    def power(t, a, b, c):
        return a * (1 + t) ** b + c

    space, ratios = {"a": fb.Real(0.5, 6), "b": fb.Real(0.2, 2), "c": fb.Real(-4, 4)}, []
    for _ in range(7):
        measured = rng.normal(power(T, 2, 0.7, 1), 0.002)
        fit, covariance = optimize.curve_fit(power, T, measured, [2, 0.7, 1], scale, absolute_sigma=bool(scale))
        result = told(lambda *x: power(T, *x), space, {"y": fb.Match(measured, scale)}, around(fit, rng, 30))
        errors = np.sqrt(covariance.diagonal())
        ratios.append(list(result.q.spread.values()) / errors)
        assert result.correlations["a", "c"] == pytest.approx(covariance[0, 2] / errors[0] / errors[2], abs=1e-4)
    np.testing.assert_allclose(np.median(ratios, axis=0), 1 if scale else student(17), rtol=0.03)
    samples = [list(params.values()) for params in result.q.sample(500, seed=0)]
    assert np.all(np.abs(np.log2(np.std(samples, axis=0) / list(result.q.spread.values()))) < 1)


def line_through(measured, scale, rng):
    t = np.linspace(0, 1, len(measured))
    points = around(np.polyfit(t, measured, 1)[::-1], rng, 8)
    return told(lambda a, b: a + b * t, SQUARE, {"y": fb.Match(measured, scale)}, points)


@pytest.mark.parametrize(("correlation", "scale"), [(0.9, None), (0.9, 0.01), (0, 0.001)])
def test_the_residuals_decide_the_errors(correlation, scale, rng):
    t, ratios = np.linspace(0, 1, 200), []
    covariance = 0.01**2 * correlation ** np.abs(np.subtract.outer(*[np.arange(200)] * 2))
    influence = np.linalg.pinv(np.c_[np.ones(200), t])
    exact = np.sqrt(np.diag(influence @ covariance @ influence.T))
    for errors in rng.multivariate_normal(np.zeros(200), covariance, 7):
        ratios.append(list(line_through(0.5 + 0.5 * t + errors, scale, rng).param_stderrs.values()) / exact)
    assert 0.85 < np.median(ratios) < 2


def test_a_fit_of_two_matches_does_not_depend_on_their_units(rng):
    flow, pressure = rng.normal(0.4 * T, 0.001), rng.normal(0.35 + 0 * T, 0.1)

    def fit(unit):
        goals = {"flow": fb.Match(flow), "pressure": fb.Match(unit * pressure)}
        space = {"k": fb.Real(0, 1)}
        return fb.optimize(lambda p: {"flow": p["k"] * T, "pressure": unit * p["k"] + 0 * T}, space, goals, 12, seed=0)

    bars, pascals = fit(1), fit(1e5)
    assert pascals.params["k"] == pytest.approx(bars.params["k"], abs=1e-4) == pytest.approx(0.4, abs=0.002)
    assert pascals.param_stderrs == pytest.approx(bars.param_stderrs, rel=0.02)


def test_samples_fill_a_valley_that_the_data_leave_open():
    space, goals = {"a": fb.Real(0.5, 4), "b": fb.Real(0.5, 4)}, {"y": fb.Match(4 * LINE)}

    def spread(seed):
        result = fb.optimize(lambda p: p["a"] * p["b"] * (1 + T), space, goals, 25, seed=seed)
        a, b = np.array([list(params.values()) for params in result.q.sample(400, seed=0)]).T
        assert np.median(a * b) == pytest.approx(2, rel=0.05)
        return np.std(np.log(a))

    # On a·b = 2, a uniform prior leaves log a uniform over a factor of eight.
    assert np.median(list(map(spread, range(3)))) == pytest.approx(np.log(8) / np.sqrt(12), rel=0.2)


def test_a_mixtures_errors_keep_to_its_total(rng):
    matrix, moves = rng.standard_normal((15, 3)), np.array([[1, 0], [0, 1], [-1, -1]])
    space = fb.Space({name: fb.Real(0, 1) for name in "abc"}, [fb.Linear(dict.fromkeys("abc", 1), lower=1, upper=1)])
    goals = {"y": fb.Match(matrix @ [0.2, 0.3, 0.5], 0.02)}
    result = told(lambda *x: matrix @ x, space, goals, [[0.2, 0.3, 0.5], *rng.dirichlet([5] * 3, 12)])
    expected = 0.02 * np.linalg.norm(moves @ np.linalg.pinv(matrix @ moves), axis=1)
    np.testing.assert_allclose(list(result.param_stderrs.values()), expected, rtol=0.02)


LINE = 0.5 + 0.5 * T + 0.01 * np.resize([1, -1, -1, 1], len(T))  # whose least-squares fit is 0.5, 0.5


@pytest.mark.parametrize(
    ("curve", "match", "points", "words"),
    [
        (lambda a, b: a + b * T, fb.Match(LINE, 0.001), None, "10.5 times as large as scale"),
        (lambda a, b: a + b * T, fb.Match(0.5 + 0.5 * T), None, "all but exact"),
        (lambda a, b: a + b * T, fb.Match(LINE + 0.2), None, "no ± yet"),
        (lambda a, b: a + b * T, fb.Match(LINE), np.linspace([0.5, 0.5], [0.9, 0.1], 9), "no ± yet"),
        (lambda a, b: a + 0.5 * T, fb.Match(LINE), None, 'hardly determine "b"'),
        (lambda a, b: [a, b], fb.Match([0.4, 0.6]), None, "too few measurements"),
        (lambda a, b: a + b, fb.Match(1, 0.1), None, "more parameters than values"),
    ],
)
def test_errors_that_cannot_be_trusted_carry_a_remark(curve, match, points, words, rng):
    result = told(curve, SQUARE, {"y": match}, around(np.array([0.5, 0.5]), rng) if points is None else points)
    assert words in " ".join(result.remarks)
    assert words in repr(result)


def test_a_parameter_without_a_derivative_is_said_to_be_held_fixed(rng):
    points = [(*point, 1) for point in around(np.array([0.5, 0.5]), rng)]
    result = told(lambda a, b, n: a + b * T**n, {**SQUARE, "n": fb.Integer(1, 3)}, {"y": fb.Match(LINE)}, points)
    errors = np.sqrt(np.polyfit(T, LINE, 1, cov=True)[1].diagonal()) * student(18)
    assert result.param_stderrs == pytest.approx({"b": errors[0], "a": errors[1]}, rel=0.01)
    assert "It holds n fixed." in result._repr_html_()


def test_a_second_solution_widens_the_errors(rng):
    points = [*around(np.array([0.5, 0.5]), rng, 12), *around(np.array([0.5, -0.5]), rng, 12)]
    result = told(
        lambda a, b: a + 2 * b**2 * T, {"a": fb.Real(0, 1), "b": fb.Real(-1, 1)}, {"y": fb.Match(LINE)}, points
    )
    assert result.param_stderrs["b"] == pytest.approx(0.5, rel=0.2)
    assert "Quite different params" in result.remarks[0]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (213.809, 12.35, "214 ± 12"),
        (0.54724, 0.0996, "0.55 ± 0.10"),
        (123456.0, 2345.0, "123500 ± 2300"),
        (-0.0001, 0.3, "0.00 ± 0.30"),
        (1.23456e-9, 2.1e-12, "1.2346e-09 ± 2.1e-12"),
        (6.02214e23, 3.3e21, "6.022e+23 ± 3.3e+21"),
        (-1e-5, 1e-6, "-1e-05 ± 1e-06"),
        (1 / 3, 0.0, "0.3333333 ± 0"),
    ],
)
def test_an_estimate_has_the_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


def test_a_noisy_front_is_called_the_models_and_shows_its_estimates(command, rng):
    loop = fb.BOLoop(SQUARE, goals={"u": fb.Minimize(), "v": fb.Maximize()}, noisy=True, storage="s.db")
    for a, b in rng.random((16, 2)):
        loop.tell({"a": a, "b": b}, {"u": rng.normal(a + b, 0.1), "v": rng.normal(a, 0.1)})
    result = loop.result()
    estimates = [result.front_estimates[trial.number] for trial in result.front]
    assert len(estimates) > 1
    assert np.all(np.diff([[metrics["u"], metrics["v"]] for metrics, _ in estimates], axis=0) > 0)
    command("report s.db page.html")
    for text in (command("best s.db"), html.unescape(Path("page.html").read_text("utf-8"))):
        assert "front is the model's" in text
        assert all(with_error(metrics["v"], errors["v"]) in text for metrics, errors in estimates)
