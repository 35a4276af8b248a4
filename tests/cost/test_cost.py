import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import BrokenObjective
from fbmco.space import sample
from fbmco.strategies.cost_model import CostModel
from tests.problems import SQUARE, bowl, train

LOSS = {"loss": fb.Minimize()}


def euros(allowance):
    return fb.Cost(allowance, metric="euros")


def priced(params):
    return {"loss": bowl(params), "euros": 1 + 2 * params["a"]}


def test_a_run_stops_once_the_allowance_is_spent_and_reruns_share_it(tmp_path, capsys):
    path = tmp_path / "s.db"
    result = fb.optimize(priced, SQUARE, LOSS, euros(14), seed=0, storage=path, progress=True)
    costs = [trial.cost for trial in result.trials]
    assert costs == [priced(trial.params)["euros"] for trial in result.trials]
    assert sum(costs[:-1]) < 14 <= result.cost == pytest.approx(sum(costs))
    assert "of 14 euros" in capsys.readouterr().err
    assert fb.BOLoop.open(path).run(priced).trials == result.trials
    assert 20 <= fb.optimize(priced, SQUARE, LOSS, euros(20), storage=path).cost < 23
    assert fb.BOLoop.open(path).budget == euros(20)


def test_seconds_are_measured_and_stored_for_failures_too(tmp_path):
    def slow(params):
        time.sleep(0.02)
        return bowl(params) if params["a"] < 0.6 else 1 / 0

    result = fb.minimize(slow, SQUARE, fb.Cost(0.15), seed=0, storage=tmp_path / "s.db")
    costs = [trial.cost for trial in fb.BOLoop.open(tmp_path / "s.db").trials]
    assert min(costs) >= 0.02
    assert sum(costs[:-1]) < 0.15 <= result.cost == pytest.approx(sum(costs))
    assert fb.minimize(bowl, SQUARE, 2).cost is None


def test_a_trial_that_times_out_costs_its_time():
    def hanging(params):
        given_up.wait(60)

    given_up, loop = threading.Event(), fb.BOLoop(SQUARE, budget=fb.Cost(0.1))
    loop.tell([0, 0], 1.0)
    with ThreadPoolExecutor(1) as executor:
        loop.run(hanging, executor=executor, trial_timeout=0.2, callback=lambda trial: given_up.set())
    assert loop.trials[1].cost >= 0.2


def test_workers_leave_room_for_the_trials_in_flight():
    def slow(params):
        time.sleep(0.15)
        return {"loss": bowl(params), "euros": 1.0}

    loop = fb.BOLoop(SQUARE, goals=LOSS, seed=0)
    loop.run(slow, euros(1))
    with ThreadPoolExecutor(8) as executor:
        assert loop.run(slow, euros(4.5), executor=executor).cost == 5


def test_a_failure_without_a_cost_is_charged_as_predicted():
    def objective(params):
        return {"loss": bowl(params), "euros": 2} if fb.current_trial().number == 0 else math.nan

    result = fb.optimize(objective, SQUARE, LOSS, euros(8))
    assert ([trial.cost for trial in result.trials], result.cost) == ([2, None, None, None], pytest.approx(8, rel=1e-3))


def test_trials_that_cost_nothing_cannot_run_for_ever():
    result = fb.optimize(lambda p: {"loss": bowl(p), "euros": 0}, SQUARE, LOSS, euros(5), design=fb.space.Sobol(200))
    assert (result.nfev, result.stop_reason) == (100, "no cost")
    assert "next to nothing" in result.remarks[0]


@pytest.mark.parametrize(
    ("more", "words"),
    [({"euros": -1}, "at least 0, but is -1"), ({"euros": math.nan}, "no finite number"), ({"euro": 1}, "'euro'")],
)
def test_a_bad_cost_is_named_at_once_and_the_result_is_kept(more, words):
    loop = fb.BOLoop(SQUARE, goals=LOSS, budget=euros(9))
    with pytest.raises(BrokenObjective, match=words):
        loop.run(lambda params: {"loss": 0.5} | more)
    assert [trial.value for trial in loop.trials] == [0.5]
    with pytest.raises(ValueError, match=words):
        loop.tell(loop.ask(), {"loss": 0.5} | more)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fb.Cost(0), "above 0"),
        (lambda: fb.Cost(math.inf), "finite"),
        (lambda: fb.minimize(bowl, SQUARE, euros(5)), "fbmco.optimize"),
        (lambda: fb.BOLoop(SQUARE).tell({"a": 0, "b": 0}, 1.0, cost=2), "does not count costs"),
        (lambda: (loop := fb.BOLoop(SQUARE, budget=fb.Cost(9))).tell(loop.ask(), 1.0), "cost="),
        (lambda: (loop := fb.BOLoop(SQUARE, budget=fb.Cost(9))).tell(loop.ask(), 1.0, cost=math.nan), "finite"),
    ],
)
def test_mistakes_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_first_evaluation_that_takes_it_all_gives_a_result_and_a_remark():
    result = fb.optimize(priced, SQUARE, LOSS, euros(0.5))
    assert (result.nfev, result.remarks[0][:45]) == (1, "The first evaluation took the whole allowance")


def test_costs_that_differ_a_millionfold_do_not_fill_the_budget_with_useless_trials():
    def objective(params):
        return {"loss": (params["a"] - 0.9) ** 2 + (params["b"] - 0.6) ** 2, "euros": 1e6 ** (params["a"] - 0.9)}

    results = [fb.optimize(objective, SQUARE, LOSS, euros(8), seed=seed) for seed in range(3)]
    assert np.median([result.nfev for result in results]) < 50
    assert np.median([result.value for result in results]) < 1e-3


def test_the_cost_model_learns_a_power_law_and_its_errors_cover(rng):
    space = fb.Space({"size": fb.Real(1, 1000, log=True), "kind": fb.Categorical(["a", "b"])})
    x = sample(space, 440, rng)
    truth = np.array([params["size"] ** 1.5 * (3 if params["kind"] == "a" else 1) for params in space.decode(x)])
    costs = truth * np.exp(0.3 * rng.standard_normal(440))
    model = CostModel(space, x[:40], costs[:40], allowance=1e3)
    np.testing.assert_allclose(model(x), truth, rtol=0.4)
    chances = np.exp([model.log_chance_within(x[[row]], costs[row])[0] for row in range(40, 440)])
    assert 0.7 < np.mean((chances > 0.1) & (chances < 0.9)) < 0.9


def test_ask_and_tell_counts_told_seconds_and_tables_keep_them(tmp_path):
    loop = fb.BOLoop(SQUARE, budget=fb.Cost(100), seed=0)
    first, second, third = loop.ask_batch(3)
    loop.tell(first, 1.0, cost=5)
    loop.fail(second, cost=7)
    loop.tell(third, 2.0, cost=1)
    loop.correct(third, 3.0)
    loop.correct(first, 1.0, cost=6)
    loop.tell({"a": 0.5, "b": 0.5}, 0.1)  # from elsewhere, and so free
    assert ([trial.cost for trial in loop.trials], loop.result().cost) == ([6, 7, 1, None], 14)
    loop.export_table(tmp_path / "t.csv")
    copy = fb.BOLoop(SQUARE, budget=fb.Cost(100))
    copy.import_table(tmp_path / "t.csv")
    assert [trial.cost for trial in copy.trials] == [6, 7, 1, None]
    assert loop.import_table(tmp_path / "t.csv").added == 0


def test_steps_count_what_they_cost_and_a_run_stops_when_that_is_spent():
    def objective(params):
        price = 1 + params["a"]
        return ({"loss": loss, "euros": price * step} for step, loss in enumerate(train(params), 1))

    result = fb.optimize(objective, SQUARE, LOSS, euros(130), steps=20, seed=0)
    assert [trial.cost for trial in result.trials] == [(1 + t.params["a"]) * len(t.curve) for t in result.trials]
    assert 130 <= result.cost < 132
    assert "it was unlikely to end best" in {trial.reason for trial in result.trials}
    with pytest.raises(ValueError, match="total so far"):
        fb.optimize(lambda p: ({"loss": 1, "euros": 1 / n} for n in (1, 2)), SQUARE, LOSS, euros(9), steps=2)


def test_the_seconds_of_steps_are_measured(tmp_path):
    def slow(params):
        for value in train(params, 1000):
            time.sleep(0.01)
            yield value

    fb.minimize(slow, SQUARE, fb.Cost(0.1), steps=fb.Steps(1000, keep="best"), storage=tmp_path / "s.db")
    result = fb.BOLoop.open(tmp_path / "s.db").result()
    assert result.cost >= 0.1
    assert sum(len(trial.curve) for trial in result.trials) <= 10
    assert all(trial.cost >= 0.01 * len(trial.curve) == 0.01 * trial.best_step for trial in result.trials)


def test_final_replicates_are_paid_from_the_allowance(rng):
    def noisy(params):
        return {"loss": bowl(params) + 0.01 * rng.standard_normal(), "euros": 2}

    result = fb.optimize(noisy, SQUARE, LOSS, euros(20), replicate=fb.Replicate(final=3))
    assert ([trial.origin == "final replicate" for trial in result.trials], result.cost) == (
        [False] * 7 + [True] * 3,
        20,
    )


def test_the_command_line_takes_costs(command):
    Path("space.toml").write_text('[a]\ntype = "real"\nlow = 0\nhigh = 1')
    command("init s.db --space space.toml --cost 60")
    command("ask s.db")
    assert "--cost" in command("tell s.db 0 0.5", status=1)
    command("tell s.db 0 0.5 --cost 12")
    assert "Spent 12 of 60 seconds." in command("best s.db")
    command("init t.db --space space.toml --goal loss:minimize")
    assert "--cost 3600" in command("run t.db -- echo 1", status=1)
    best = command("run t.db --cost 5,metric=euros --json -- echo", '{"loss": {a}, "euros": 2}')
    assert (best["cost"], best["total_cost"]) == (2, 6)


def test_an_open_loop_follows_an_allowance_that_is_assigned_or_stored_by_another(tmp_path):
    def objective(params):
        return {"loss": bowl(params), "euros": 1}

    loop = fb.BOLoop(SQUARE, goals=LOSS, storage=tmp_path / "s.db")
    loop.budget = 1
    assert loop.run(objective).nfev == 1
    loop.budget = euros(2)
    assert loop.run(objective).cost == 2
    fb.BOLoop.open(tmp_path / "s.db").budget = euros(4)
    assert (loop.run(objective).cost, loop.budget) == (4, euros(4))


def test_results_from_before_a_study_had_a_cost_are_free():
    loop = fb.BOLoop(SQUARE, goals=LOSS, seed=0)
    loop.run(lambda params: {"loss": bowl(params)}, 3)
    result = loop.run(lambda params: {"loss": bowl(params), "euros": 1}, euros(2))
    assert (result.nfev, result.cost) == (5, 2)


def test_workers_complete_a_run_when_only_its_last_step_counts():
    all_started = threading.Barrier(4, timeout=10)

    def objective(params):
        if fb.current_trial().number < 4:
            all_started.wait()
        for step in range(1, 11):
            time.sleep(0.01)
            yield {"loss": bowl(params) + 1 / step, "euros": step}

    with ThreadPoolExecutor(4) as executor:
        result = fb.optimize(objective, SQUARE, LOSS, euros(25), steps=fb.Steps(10, keep="last"), executor=executor)
    assert len(result.trials[result.number].curve) == 10


def test_a_tables_column_of_costs_is_no_parameter(command):
    Path("t.csv").write_text("a,euros,loss\n0.1,10,0.51\n0.4,30,0.23\n0.7,20,0.37\n0.9,10,0.82\n")
    command("init s.db --from t.csv --goal loss:minimize --cost 100,metric=euros")
    renamed = fb.from_table("t.csv", LOSS, budget=fb.Cost(100, metric="price"), columns={"price": "euros"})
    for loop in (fb.from_table("t.csv", LOSS, budget=euros(100)).loop, renamed.loop, fb.BOLoop.open("s.db")):
        assert (loop.space.names, loop.result().cost) == (("a",), 70)


def test_a_run_that_returns_only_its_cost_keeps_the_result_that_it_reported():
    def objective(params):
        for loss in train(params):
            if not fb.current_trial().report({"loss": loss}):
                break
        return {"euros": 1}

    loop = fb.BOLoop(SQUARE, goals=LOSS, steps=20, seed=0)
    result = loop.run(objective, euros(2))
    assert [(trial.value, trial.cost) for trial in result.trials] == [(min(t.curve), 1) for t in result.trials]
    with pytest.raises(BrokenObjective, match='Put "euros", the total so far, in each'):
        loop.run(objective, euros(30))
