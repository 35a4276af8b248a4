import itertools

import numpy as np
import pytest

import fbmco as fb
from tests.problems import SQUARE, usually

PLATE = {"heat": fb.Real(20, 120), "time": fb.Real(1, 24, log=True), "ligand": fb.Categorical(list("ABCD"))}
CONDITIONAL = PLATE | {"dose": fb.Real(0, 1, when={"ligand": ["A", "B"]})}
ROWS = [{"heat": heat, "time": time, "ligand": c} for heat, time, c in itertools.product((40, 70), (1, 5, 9), "ABCD")]
SPACES = {
    "plain": PLATE,
    "conditional": CONDITIONAL,
    "predicate": fb.Space(PLATE, constraints=[lambda p: p["heat"] * p["time"] < 300]),
    "equality": fb.Space(PLATE | {"rest": fb.Real(0, 99)}, constraints=[fb.Linear({"heat": 1, "rest": 1}, equals=130)]),
    "candidates": fb.Candidates(ROWS),
}


def loss(params):
    return ((params["heat"] - 75) / 50) ** 2 + np.log(params["time"] / 5) ** 2 / 9 + (params["ligand"] != "C")


def started(space, count=8, **settings):
    loop = fb.BOLoop(space, **{"seed": 0} | settings)
    for trial in loop.ask_batch(count) if count else []:
        loop.tell(trial, loss(trial.params))
    return loop


def values(trials, name):
    return {trial.params[name] for trial in trials if name in trial.params}


@pytest.mark.parametrize("told", [0, 9])
@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_a_batch_that_shares_a_value_is_full_feasible_and_new(space, told):
    loop = started(space, told, noisy=False)
    batch = loop.ask_batch(6, shared=["heat"])
    assert (len(batch), len(values(batch, "heat"))) == (6, 1)
    assert all(loop.space.allows([trial.params for trial in batch]))
    assert len({str(trial.params) for trial in loop.trials}) == told + 6


@pytest.mark.parametrize("strategy", ["auto", "gp", "forest", "fit-based", "immediate", "cross-entropy", "collectives"])
def test_every_strategy_keeps_to_the_held_values(strategy):
    loop = started(PLATE, 12, strategy=strategy, guesses=[{"ligand": "D"}])
    batch = loop.ask_batch(5, shared={"heat": 2}, among={"ligand": ["A", "B"], "time": [2, 3.3, 7]})
    assert len(values(batch, "heat")) <= 2
    assert values(batch, "ligand") <= {"A", "B"}
    assert values(batch, "time") <= {2, 3.3, 7}


def test_a_conditional_parameter_is_shared_wherever_it_is_active():
    batch = started(CONDITIONAL, 0).ask_batch(12, shared="dose", rounded=True)
    (dose,) = values(batch, "dose")
    assert dose == round(dose, 4)
    assert len(values(batch, "ligand")) == 4


def test_shared_values_are_chosen_by_the_model():
    def is_near(seed):
        loop = fb.BOLoop(SQUARE, seed=seed, noisy=False)
        for shared in ({"a": 4}, {"a": 2}, ["a"], ["a"]):
            for trial in loop.ask_batch(8, shared=shared):
                loop.tell(trial, (trial.params["a"] - 0.3) ** 2 + (trial.params["b"] - 0.6) ** 2)
        return loop.result().value < 0.002

    assert usually(is_near)


def test_a_shared_value_must_leave_room_for_the_batch():
    loop = fb.BOLoop(SPACES["candidates"], noisy=False)
    for row in (row for row in ROWS if row["heat"] == 70 and row["ligand"] != "C"):
        loop.tell(row, loss(row))
    with pytest.raises(fb.SpaceExhausted, match="heat shared, at most 12 untried"):
        loop.ask_batch(13, shared=["heat"])
    assert len(loop.trials) == 9
    assert values(loop.ask_batch(12, shared=["heat"]), "heat") == {40}


@pytest.mark.parametrize(
    ("held", "message"),
    [
        ({"shared": ["haet"]}, "no parameter 'haet'.*heat"),
        ({"shared": {"heat": 0}}, "shared values of"),
        ({"shared": 2}, "must list names"),
        ({"shared": ["heat"], "fixed": {"heat": 50}}, "one way only"),
        ({"among": {"ligand": "AB"}}, "must list values"),
        ({"among": {"ligand": []}}, "no value at all"),
        ({"among": {"ligand": ["A", "Z"]}}, "'Z'"),
        ({"among": {"heat": [50, 500]}}, "cannot be limited to 500"),
        ({"among": {"ligand": ["C"]}, "fixed": {"dose": 0.5}}, "dose=0.5, ligand among"),
    ],
)
def test_mistakes_are_named_and_ask_nothing(held, message):
    loop = fb.BOLoop(CONDITIONAL)
    with pytest.raises(fb.FbmcoError, match=message):
        loop.ask_batch(2, **held)
    assert not loop.trials


def test_the_command_line_shares_and_limits(command):
    fb.BOLoop(PLATE | {"solvent": fb.Categorical(["1,4-dioxane", "water", "THF"])}, storage="s.db", seed=0)
    command("ask s.db -n 4 --shared heat=2 --shared time --among 'solvent=1,4-dioxane, THF' --among ligand=A")
    trials = fb.BOLoop.open("s.db").trials
    assert [len(values(trials, name)) for name in ("heat", "time", "ligand")] == [2, 1, 1]
    assert values(trials, "solvent") == {"1,4-dioxane", "THF"}
    assert "--among" in command("ask s.db --fix heat=90 --fix heat=120", status=1)
    assert "--fix" in command("ask s.db --shared heat=90.5", status=1)


def test_a_held_value_may_change_every_day():
    def follows(seed):
        loop, misses = fb.BOLoop({"setting": fb.Real(0, 1), "humidity": fb.Real(0, 1)}, seed=seed), []
        for humidity in np.random.default_rng(seed).random(30):
            trial = loop.ask(fixed={"humidity": humidity})
            misses.append(abs(trial.params["setting"] - 0.2 - 0.6 * humidity))
            loop.tell(trial, misses[-1] ** 2 + humidity)
        return np.mean(misses[15:]) < 0.05

    assert usually(follows)
