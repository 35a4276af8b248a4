"""A study of each format, as the code of its time wrote it, opens whole and goes on."""

import shutil

import numpy as np
import psycopg
import pytest

import fbmco as fb
from fbmco.errors import NoResult
from fbmco.mco import Geometric, Term
from fbmco.runner import Runner
from fbmco.strategies import Collectives, ImmediateSampling
from tests.problems import bowl, train
from tests.storage.contents import DATA, everything


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.db"


def test_format_1_opens_whole_and_goes_on(path):
    shutil.copy(DATA / "format-1.db", path)
    loop = fb.BOLoop.open(path)
    assert (loop.direction, loop.seed, loop.strategy) == ("maximize", 7, ImmediateSampling(beta=Geometric(2.0)))
    assert loop.space.dimensions["shape"].choices == (None, True, 1, "1", (1, 2))
    assert loop.space.constraints == (fb.Linear({"rate": 1, "depth": 1}, upper=9),)
    told, failed, excluded = loop.trials[:3]
    assert (told.params, told.value, told.stderr) == ({"rate": 0.1, "depth": 3, "shape": (1, 2)}, 4.5, 0.25)
    assert (told.note, [c.value for c in told.corrections]) == ("naïve, but good", [45.0])
    assert (failed.state, failed.reason, excluded.state) == ("failed", "out of memory", "excluded")
    assert [trial.state for trial in loop.trials[3:]] == ["done"] * 22 + ["pending"]
    assert len(loop.result().q.sample(3)) == 3
    assert loop.run(lambda p: p["rate"], 40).nfev == 40


def test_format_2_with_goals_opens_whole_and_goes_on(path):
    shutil.copy(DATA / "format-2-goals.db", path)
    loop = fb.BOLoop.open(path)
    match = fb.Match([1, None, 3], [0.5, 1, 2])
    assert loop.goals == {"yield": fb.Maximize(lower=10), "curve": match, "purity": fb.Limit(lower=0.9, upper=1)}
    whole, partial, pending = loop.trials
    assert (whole.value, whole.feasible, whole.stderrs, whole.metrics["hours"]) == (4, True, {"yield": 2}, 4)
    assert (whole.metrics["yield"], whole.corrections[0].metrics["yield"]) == (70, 7)
    assert (partial.metrics["curve"].tolist(), partial.feasible, pending.state) == ([1, 2, 5], False, "pending")
    assert loop.run(lambda p: {"yield": 99 * p["a"], "curve": [p["a"], 0, p["b"]], "purity": 1}, 8).nfev == 8


def test_format_2_with_steps_opens_whole_and_goes_on(path):
    shutil.copy(DATA / "format-2-steps.db", path)
    loop = fb.BOLoop.open(path)
    *finished, pending = loop.trials
    assert (loop.steps, pending.state, pending.curve) == (8, "pending", [0.25])
    assert {trial.state for trial in finished} == {"done", "stopped"}
    assert all(trial.curve == list(train(trial.params, len(trial.curve))) for trial in finished)
    assert sum(len(trial.curve) for trial in loop.run(train, 6).trials) == 48


def test_format_3_opens_whole_and_goes_on(path):
    shutil.copy(DATA / "format-3.db", path)
    loop = fb.BOLoop.open(path)
    salt = fb.Categorical(["KCl", "NaCl"], descriptors={"NaCl": [58.4, None], "KCl": [74.6, 770]})
    assert (loop.space.count, loop.space.dimensions["salt"], loop.label) == (50, salt, "Loss (g)")
    assert (loop.guesses, loop.trust) == ([{"a": 1, "salt": "KCl"}, {"b": 0}], {"last month": 1})
    origins = [trial.origin for trial in loop.run(bowl, 6).trials]
    assert (loop.trials[0].value, origins[:3]) == (0.5, ["guess", "guess", "earlier study"])


@pytest.mark.parametrize("name", ["format-4-fields.db", "format-5.db", "format-5"])
def test_what_texts_and_diagnostics_once_said_is_in_fields(name, path):
    (shutil.copy if name.endswith(".db") else shutil.copytree)(DATA / name, path)
    loop = fb.BOLoop.open(path)
    guess, diverged, broken, _, _, told, running, released, without_lease = loop.trials
    assert [trial._role for trial in loop.trials[:7]] == ["guess", "design", "design", None, None, "told", "global"]
    assert (guess._earlier_notes, guess.note, guess._whole_run) == (["first"], "second", 2)
    assert (broken._fault, told._fault) == ("broken objective", None)
    assert (guess.expected_cost, diverged.expected_cost) == (None, 2.0001)
    assert [trial.diagnostics for trial in loop.trials] == [{}] * 9
    assert running._runner == Runner(12, 3.5, "abc123", "node 7", 60.0, "boot-1", "1000")
    assert [(t._runner, [each.ending for each in t._attempts]) for t in (released, without_lease)] == [
        (None, ["given back"]),
        (None, ["lost"]),
    ]
    assert loop._study.problem.steps == fb.Steps(4, keep="best", nan="fail")
    assert (told.metrics["profile"].tolist(), told.stderr) == ([1, 2], 0.5)
    loop.tell(running, {"loss": 0.5}, cost=1)
    assert fb.BOLoop.open(path).result().number == running.number


def test_a_scale_of_1_and_a_missing_metric_keep_their_meaning(path):
    loop = fb.BOLoop.open(shutil.copy(DATA / "format-4-matches.db", path))
    assert (loop.goals["y"].has_scale, loop.goals["z"].has_scale) == (False, True)
    assert loop._study.arrays["incomplete"].tolist() == [True]


def test_a_file_without_stored_feasibility_gives_no_answer_until_the_constraints_are_passed_again(path):
    shutil.copy(DATA / "format-1-collectives.db", path)
    with pytest.raises(NoResult, match="which trials are feasible"):
        fb.BOLoop.open(path).result()
    strategy = Collectives(constraints=[Term(["a"], lambda a: 2 - a)])
    assert fb.BOLoop.open(path, strategy=strategy).result().params == fb.BOLoop.open(path).result().params == {"a": 2}


@pytest.mark.parametrize("kind", ["directory", "postgres"])
def test_log_format_1_opens_and_goes_on(kind, new_location, server):
    location = new_location(kind)
    if kind == "directory":
        shutil.copytree(DATA / "log-format-1", location)
    else:
        with psycopg.connect(server.url(), autocommit=True) as connection:
            connection.execute("CREATE DATABASE format_1")
        with psycopg.connect(server.url(database="format_1")) as connection:
            connection.execute((DATA / "log-format-1.sql").read_text())
        location = server.url("fixture", "format_1")
    loop = fb.BOLoop.open(location)
    assert [trial.state for trial in loop.trials] == ["done", "failed", "excluded", "pending"]
    first = loop.trials[0]
    assert (first.params, first.value, first.note) == ({"rate": 0.1, "shape": (1, 2), "depth": 2}, 0.25, "misread")
    assert (first.cost, first.corrections[0].value, first.metrics["profile"].tolist()) == (4, 0.5, [1, 2])
    np.testing.assert_equal(loop.trials[3].curve, [np.nan, 0.75])
    assert (loop.budget, loop.guesses, loop.seed) == (fb.Cost(100), [{"rate": 0.01}], 7)
    assert loop.space.dimensions["shape"].table.tolist() == [[1], [3]]
    assert [list(space["parameters"]) for *_, space in everything(location)["earlier spaces"]] == [["rate", "shape"]]
    loop.tell(loop.ask(), {"loss": 0.125, "memory": 1}, cost=1)
    assert fb.BOLoop.open(location).result().value == 0.125


def test_format_5_keeps_records_a_queue_nesting_and_uncertainty(path):
    shutil.copy(DATA / "format-5-record.db", path)
    loop = fb.BOLoop.open(path)
    done, failed, queued = loop.trials
    assert (done.params["beam"]["steel"], done.attrs, done.seconds > 0) == ("S355", {"lot": [1, 2]}, True)
    assert (failed.state, "ZeroDivisionError" in failed.traceback) == ("failed", True)
    assert (list(loop.space.uncertain), loop.goals["stress"].probability) == (["load"], 0.9)
    assert (loop.ask().number, queued.params["beam"]["width"]) == (2, 3)
