import numpy as np
import pytest

import fbmco as fb
from tests.problems import SQUARE, usually

MISSES = [(0.1, 0.01), (0.4, 0.12), (0.7, 0.19)]
EQUALITIES = [
    {"area": fb.Match(0.2, scale=0.001)},
    {"areas": fb.Match([0.2, 0.4], scale=[0.001, 0.002])},
    {"area": fb.Match(0.2, scale=0.001), "twice": fb.Match(0.4, scale=0.002)},
]


def answer(goals, rows):
    loop = fb.BOLoop(SQUARE, goals=goals, noisy=False)
    for cost, area in rows:
        metrics = {"cost": cost, "gain": -cost, "area": area, "twice": 2 * area, "areas": [area, 2 * area]}
        loop.tell({"a": cost, "b": area}, metrics | {"curve": np.full(5, area)})
    return loop.result()


@pytest.mark.parametrize("objective", [{"cost": fb.Minimize()}, {"gain": fb.Maximize()}])
@pytest.mark.parametrize("equalities", EQUALITIES)
def test_the_answer_is_the_cheapest_trial_that_meets_the_equalities(objective, equalities):
    result = answer(objective | equalities, [*MISSES, (0.9, 0.2), (0.8, 0.1985)])
    assert (result.metrics["cost"], result.feasible, result.remarks) == (0.8, True, [])
    assert result.best_observed.number == result.number
    assert "balanced" not in repr(result)


@pytest.mark.parametrize("equalities", EQUALITIES)
def test_an_equality_that_no_trial_meets_is_infeasible(equalities):
    result = answer({"cost": fb.Minimize()} | equalities, MISSES)
    assert (result.metrics["area"], result.feasible) == (0.19, False)
    assert "does not meet its target" in repr(result)
    assert "off by 10.0 times its scale" in result.remarks[0]


def test_a_search_meets_an_equality_near_its_optimum():
    goals = {"cost": fb.Minimize(), "area": fb.Match(0.2, scale=0.001)}

    def is_near(seed):
        result = fb.optimize(
            lambda p: {"cost": p["a"] + 2 * p["b"], "area": p["a"] * p["b"]}, SQUARE, goals, 20, seed=seed
        )
        area, cost = result.metrics["area"], result.metrics["cost"]
        return area == pytest.approx(0.2, abs=0.002) and cost == pytest.approx(2 * np.sqrt(0.4), rel=0.05)

    assert usually(is_near)


@pytest.mark.parametrize(
    ("goals", "words"),
    [
        ({"cost": fb.Minimize(), "area": fb.Match(0.2)}, "off by 0.08. It is traded"),
        ({"cost": fb.Minimize(), "curve": fb.Match([0.2] * 5, 0.001)}, "off by 80.0 times"),
        ({"area": fb.Match(0.5)}, "off by 0.31"),
        ({"cost": fb.Limit(upper=0.5), "area": fb.Match(0.2, 0.001)}, "off by 80.0 times"),
    ],
)
def test_any_other_answer_says_how_far_it_is_from_the_target(goals, words):
    assert words in " ".join(answer(goals, MISSES).remarks)


@pytest.mark.slow
def test_an_equality_is_searched_as_a_narrow_limit():
    def measure(params):
        return {"squares": sum(value**2 for value in params.values()), "sum": sum(params.values())}

    def holds(seed):
        goals = {"squares": fb.Minimize(), "sum": fb.Match(1.5, scale=0.001)}
        result = fb.optimize(measure, dict.fromkeys("abc", fb.Real(0, 1)), goals, 40, seed=seed)
        return result.feasible and result.metrics["squares"] < 0.752  # 0.748 at the edge of the tolerance

    assert usually(holds)
