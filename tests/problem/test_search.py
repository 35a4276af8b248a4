import numpy as np
import pytest

import fbmco as fb
from fbmco.acquisition import KnowledgeGradient, ThompsonSampling
from fbmco.strategies import BayesianOptimization, FitBasedSampling
from fbmco.surrogates import GP
from tests.problems import LIMITED, MIXED, SQUARE, TRADE_OFF, bowl, metrics, mixed, params_of, usually


def in_batches(loop, objective, rounds, size):
    for _ in range(rounds):
        for trial in loop.ask_batch(size):
            loop.tell(trial, objective(trial.params))
    return loop.result()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "budget", "within", "seeds"),
    [
        ("auto", 25, 1e-6, 3),
        ("gp", 20, 1e-3, 1),
        ("fit-based", 20, 1e-3, 1),
        ("forest", 25, 0.1, 1),
        (BayesianOptimization(GP(), ThompsonSampling()), 15, 0.02, 1),
        ("immediate", 150, 0.01, 1),
        ("cross-entropy", 300, 0.01, 1),
        ("collectives", 300, 0.03, 1),
    ],
)
def test_every_strategy_satisfies_an_outcome_constraint(strategy, budget, within, seeds):
    values = []
    for seed in range(seeds):
        result = fb.optimize(metrics, SQUARE, LIMITED, budget, seed=seed, noisy=False, strategy=strategy)
        assert result.feasible
        assert result.metrics == metrics(result.params)
        assert result.value >= 0.045 - 1e-12
        values.append(result.value)
    assert np.median(values) < 0.045 + within


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "size"), [("auto", 1), ("auto", 5), ("gp", 1), ("fit-based", 1), ("fit-based", 5)]
)
def test_the_pareto_front_is_found_and_spread_over(strategy, size):
    def holds(seed):
        loop = fb.BOLoop(SQUARE, goals=TRADE_OFF, seed=seed, strategy=strategy, noisy=False)
        result = in_batches(loop, metrics, 25 // size, size)
        a, b = np.array([list(trial.params.values()) for trial in result.front]).T
        widest_gap = np.diff(np.sort(np.r_[0.3, np.clip(a, 0.3, 0.8), 0.8])).max()
        return np.median(np.abs(b - 0.6)) < 0.03 and widest_gap < 0.15 and abs(result.params["a"] - 0.55) <= 0.06

    assert usually(holds)


@pytest.mark.parametrize(
    ("strategy", "goals"),
    [
        *((name, TRADE_OFF) for name in ("immediate", "cross-entropy", "collectives")),
        (BayesianOptimization(acquisition=KnowledgeGradient()), LIMITED),
        (FitBasedSampling(target=KnowledgeGradient()), LIMITED),
    ],
)
def test_a_strategy_that_cannot_serve_the_goals_says_so_before_anything_is_made(strategy, goals, tmp_path):
    with pytest.raises(ValueError, match="takes one objective"):
        fb.optimize(pytest.fail, SQUARE, goals, 5, strategy=strategy, storage=tmp_path / "s.db")
    assert not list(tmp_path.iterdir())


def test_one_objective_alone_gives_the_trials_of_maximize():
    with_goals = fb.optimize(metrics, SQUARE, {"far": fb.Maximize()}, 14, seed=0)
    plain = fb.maximize(lambda params: metrics(params)["far"], SQUARE, 14, seed=0)
    assert (params_of(with_goals), with_goals.value) == (params_of(plain), plain.value)


def test_a_limit_on_an_objective_confines_the_front():
    goals = {"near": fb.Minimize(upper=0.04), "far": fb.Maximize()}
    result = fb.optimize(metrics, SQUARE, goals, 22, seed=0, noisy=False)
    assert len(result.front) >= 10
    assert 0.035 < max(trial.value for trial in result.front) <= 0.04


def test_a_narrow_band_is_met():
    result = fb.optimize(metrics, SQUARE, LIMITED | {"total": fb.Limit(lower=1.2, upper=1.201)}, 20, seed=0)
    assert result.feasible
    assert result.value == pytest.approx(0.045, abs=1e-3)


def test_it_heads_for_a_tiny_feasible_set_from_twenty_infeasible_trials():
    def objective(x):
        return {"sum": x.sum(), "distance": np.linalg.norm(x - [0.8, 0.2, 0.7, 0.6])}  # 0.1% of the cube is within 0.12

    goals = {"sum": fb.Minimize(), "distance": fb.Limit(upper=0.12)}
    result = fb.optimize(objective, [(0, 1)] * 4, goals, 40, seed=0, noisy=False, design=fb.space.Sobol(20))
    assert not any(trial.feasible for trial in result.trials[:20])
    assert len({tuple(params.values()) for params in params_of(result)}) == 40
    assert result.value == pytest.approx(2.06, abs=0.02)


def test_a_binary_constraint_that_has_always_failed_is_searched_for_everywhere():
    goals = {"loss": fb.Minimize(), "ok": fb.Limit(lower=True)}
    result = fb.optimize(lambda p: {"loss": bowl(p), "ok": p["a"] > 0.85 and p["b"] < 0.2}, SQUARE, goals, 30, seed=0)
    assert result.feasible


@pytest.mark.slow
@pytest.mark.parametrize(
    ("told", "goal", "seeds"),
    [
        (lambda total: total >= 1.2, fb.Limit(lower=1), 1),
        (lambda total: 0.25 if total >= 1.2 else 0.75, fb.Limit(upper=0.25), 1),
        (lambda total: max(1.2 - total, 0), fb.Limit(upper=0), 3),
    ],
)
def test_the_boundary_of_a_binary_constraint_is_approached(told, goal, seeds):
    def objective(params):
        return {"loss": bowl(params), "total": told(params["a"] + params["b"])}

    goals = LIMITED | {"total": goal}
    results = [fb.optimize(objective, SQUARE, goals, 35, seed=seed, noisy=False) for seed in range(seeds)]
    assert all(result.feasible for result in results)
    assert np.median([result.value for result in results]) < 0.045 + 1e-3


@pytest.mark.parametrize("goals", [LIMITED, TRADE_OFF])
def test_units_and_constant_metrics_change_nothing(goals):
    def awkward(params):
        scales = {"loss": 2.0**-20, "near": 2.0**-20, "total": 2.0**20, "far": 2.0**20}
        return {name: scales[name] * value for name, value in metrics(params).items()} | {"flat": 3, "fine": 0.5}

    scaled = {name: fb.Limit(lower=1.2 * 2.0**20) if name == "total" else goal for name, goal in goals.items()}
    scaled |= {"fine": fb.Limit(upper=1)} | ({"flat": fb.Minimize()} if goals is TRADE_OFF else {})
    clean = fb.optimize(metrics, SQUARE, goals, 9, seed=0, noisy=False)
    other = fb.optimize(awkward, SQUARE, scaled, 9, seed=0, noisy=False)
    np.testing.assert_allclose(*(clean.space.encode(params_of(each)) for each in (clean, other)), atol=0.01)


def test_objectives_that_agree_converge():
    goals = {"a": fb.Minimize(), "b": fb.Maximize()}
    result = fb.optimize(lambda p: {"a": bowl(p), "b": -np.exp(bowl(p))}, SQUARE, goals, 30, seed=0, noisy=False)
    assert len(result.front) == 1
    assert result.value < 1e-7


def test_six_objectives_are_traded_off():
    corners = 0.5 + 0.15 * np.array([[np.cos(k * np.pi / 3), np.sin(k * np.pi / 3)] for k in range(6)])
    goals = {f"f{k}": fb.Minimize() for k in range(6)}
    result = fb.optimize(
        lambda x: dict(zip(goals, np.sum((x - corners) ** 2, 1), strict=True)), [(0, 1)] * 2, goals, 22, seed=0
    )
    assert np.median([np.hypot(p["x0"] - 0.5, p["x1"] - 0.5) for p in params_of(result)[10:]]) < 0.17


def test_with_limits_alone_it_finds_different_feasible_points():
    goals = {"near": fb.Limit(upper=0.08), "far": fb.Limit(lower=-0.08)}
    result = fb.optimize(metrics, SQUARE, goals, 20, seed=0, noisy=False)
    assert result.feasible
    assert np.isnan(result.value)
    assert result.front == [trial for trial in result.trials if trial.feasible]
    assert np.ptp([trial.params["b"] for trial in result.front]) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["loss", "total"])
@pytest.mark.parametrize("how", [np.nan, None, "absent", "penalty"])
def test_a_region_where_one_metric_fails_is_left_and_the_rest_is_learned(lost, how):
    def objective(params):
        found = metrics(params)
        if params["a"] > 0.75 or params["b"] < 0.25:
            found[lost] = {"penalty": 1e50 if lost == "loss" else -1e50}.get(how, how)
        return {name: value for name, value in found.items() if value != "absent"}

    result = fb.optimize(objective, SQUARE, LIMITED, 22, seed=0, noisy=False)
    partial = [trial for trial in result.trials if lost not in trial.metrics]
    assert all(trial.state == "done" and lost in trial.reason for trial in partial)
    assert not any(trial.feasible for trial in partial if lost == "total")
    assert len(partial) < 9
    assert result.value == pytest.approx(0.045, abs=1e-3)


@pytest.mark.slow
def test_a_mixed_space_with_workers_and_storage(tmp_path):
    def objective(params):
        return {"loss": mixed(params), "size": params["depth"] * params.get("degree", 1), "rate": params["rate"]}

    goals = {"loss": fb.Minimize(), "size": fb.Minimize(), "rate": fb.Limit(upper=0.005)}
    result = fb.optimize(objective, MIXED, goals, 24, seed=0, workers=2, storage=tmp_path / "s.db")
    assert all(trial.metrics == objective(trial.params) for trial in fb.BOLoop.open(tmp_path / "s.db").trials)
    assert min(trial.metrics["size"] for trial in result.front) == 1
    assert min(trial.value for trial in result.front) < 1


@pytest.mark.slow
@pytest.mark.parametrize("declared", [True, None])
def test_under_noise_feasibility_goes_by_the_model_and_says_so(declared, rng):
    def measured(params):
        return {name: value + rng.normal(0, 0.03) for name, value in metrics(params).items()}

    loop = fb.BOLoop(SQUARE, goals=LIMITED, seed=0, noisy=declared)
    lucky = loop.tell({"a": 0.4, "b": 0.72}, {"loss": -0.01, "total": 1.201})
    result = loop.run(measured, 40)
    assert lucky.feasible
    assert result.estimated
    assert "estimate" in result._repr_html_()
    assert 1.195 < metrics(result.params)["total"] < 1.3
    assert result.metrics["total"] == pytest.approx(loop.predict([result.params], metric="total")[0][0], abs=5e-3)


def test_under_noise_the_front_goes_by_the_model(rng):
    loop = fb.BOLoop(SQUARE, goals=TRADE_OFF, seed=0, noisy=True)
    result = loop.run(lambda p: {name: v + rng.normal(0, 0.02) for name, v in metrics(p).items()}, 35)
    predicted = np.array([loop.predict([t.params for t in result.front], metric=name)[0] for name in TRADE_OFF])
    assert result.estimated
    assert np.all(np.diff(predicted, axis=1) > -2e-3)
    assert np.median([abs(trial.params["b"] - 0.6) for trial in result.front]) < 0.08


@pytest.mark.parametrize("bias", [0.1, -0.1])
def test_final_replicates_average_every_metric_unless_they_break_a_limit(bias, rng):
    loop = fb.BOLoop(SQUARE, goals=LIMITED, seed=0, replicate=fb.Replicate(each=2, final=4), budget=18)
    for _ in range(18):
        trial = loop.ask()
        shift = bias * (trial.origin == "final replicate")
        loop.tell(trial, {name: value + rng.normal(shift, 0.005) for name, value in metrics(trial.params).items()})
    result = loop.result()
    assert result.feasible
    assert (result.metrics["total"] == np.mean([t.metrics["total"] for t in result.trials[-4:]])) == (bias > 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "goal"),
    [
        (lambda a: a < 0.6, fb.Limit(lower=1)),
        (lambda a: int(5 * a), fb.Limit(upper=2)),
        (lambda a: max(a - 0.6, 0), fb.Limit(upper=0)),
    ],
)
def test_a_binary_metric_or_a_count_beside_a_noisy_objective_is_taken_as_measured(limit, goal, rng):
    def measured(params):
        return {"gain": params["a"] + rng.normal(0, 0.03), "limit": limit(params["a"])}

    result = fb.optimize(measured, SQUARE, {"gain": fb.Maximize(), "limit": goal}, 28, seed=0, noisy=True)
    assert result.feasible
    assert 0.54 < result.params["a"] <= 0.6
