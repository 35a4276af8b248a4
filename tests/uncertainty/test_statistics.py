import numpy as np
import pytest
from scipy import stats

import fbmco as fb
from fbmco.storage.serialization import space_from_plain, space_to_plain
from fbmco.study import read_space, space_as_toml
from fbmco.uncertainty.scenarios import Scenarios
from fbmco.uncertainty.statistics import Statistic

NORMAL = stats.norm()


def drawn(parameters, tail, rng):
    space = fb.Space({"x": fb.Real(0, 1)} | parameters)
    scenarios = Scenarios.drawn(space, 8192, tail, rng)
    rows = [scenarios.params({"x": 0.5}, row) for row in range(len(scenarios))]
    return np.array([row["w"] for row in rows]), scenarios.weights


@pytest.mark.parametrize(
    ("goal", "distribution", "exact"),
    [
        (fb.Minimize(), stats.lognorm(0.5), np.exp(0.125)),
        (fb.Minimize(), stats.poisson(3), 3),
        (fb.Minimize(), [1.0, 1.0, 4.0], 2),
        (fb.Minimize(quantile=0.99), stats.gumbel_r(900, 80), 900 - 80 * np.log(-np.log(0.99))),
        (fb.Maximize(quantile=0.1), stats.Normal(mu=5, sigma=2), 5 + 2 * NORMAL.ppf(0.1)),
        (fb.Minimize(worst=0.1), NORMAL, NORMAL.pdf(NORMAL.ppf(0.9)) / 0.1),
        (fb.Maximize(worst=0.2), stats.uniform(), 0.1),
        (fb.Minimize(worst=0.05), stats.expon(), 1 - np.log(0.05)),
    ],
)
def test_a_statistic_over_scenarios_has_its_closed_form(goal, distribution, exact, rng):
    statistic = Statistic.of_objective(goal)
    values, weights = drawn({"w": fb.Uncertain(distribution)}, statistic.tail, rng)
    assert goal.sign * statistic(goal.sign * values, weights) == pytest.approx(exact, rel=0.005)


def test_scatter_on_a_log_scale_is_in_the_parameters_own_units(rng):
    scenarios = Scenarios.drawn(fb.Space({"y": fb.Real(1, 100, log=True, scatter=0.5)}), 8192, 1, rng)
    values, weights = 100 ** scenarios.points(np.array([[0.5]])).ravel(), scenarios.weights
    assert (values @ weights, np.sqrt((values - 10) ** 2 @ weights)) == pytest.approx((10, 0.5), rel=0.005)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.gumbel_r(900, 80),
        stats.beta(2, b=3),
        stats.binom(9, 0.3),
        stats.Normal(mu=1, sigma=2),
        stats.truncate(stats.Normal(), lb=-1),
        stats.rv_histogram(([1, 3], [0, 1, 2])),
        ["clay", "clay", "sand"],
    ],
)
def test_a_distribution_survives_storage_and_a_space_file(distribution, tmp_path):
    space = fb.Space({"x": fb.Real(0, 1, scatter=stats.uniform(-0.1, 0.2)), "w": fb.Uncertain(distribution)})
    (path := tmp_path / "space.toml").write_text(space_as_toml(space))
    scores = np.linspace(-3, 3, 14)
    for again in (space_from_plain(space_to_plain(space)), read_space(path)):
        assert again.uncertain["w"].numbers(scores) == pytest.approx(space.uncertain["w"].numbers(scores), abs=1e-3)
        assert again.scattered["x"].errors(scores) == pytest.approx(0.2 * NORMAL.cdf(scores) - 0.1)
