"""Studies move whole between the kinds of storage."""

import shutil
import sqlite3
import sys
from contextlib import closing
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest

import fbmco as fb
from fbmco.state.attempts import is_waiting
from tests.problems import SQUARE, bowl
from tests.storage.contents import DATA, everything


@pytest.mark.parametrize("fixture", sorted(DATA.glob("*.db")), ids=lambda path: path.stem)
def test_a_study_of_each_format_goes_round_all_kinds_whole(fixture, new_location, command):
    shutil.copy(fixture, source := "start.db")
    original = everything(source)
    for kind in ("directory", "postgres", "sqlite"):
        command("copy", source, source := new_location(kind))
        np.testing.assert_equal(everything(source), original)


def test_a_copy_never_overwrites(location, command):
    fb.BOLoop(SQUARE, storage="one.db")
    fb.BOLoop(SQUARE, storage=location).tell([0, 0], 1)
    assert "never overwritten" in command("copy one.db", location, status=1)
    assert "never overwritten" in command("copy", location, location, status=1)
    assert fb.BOLoop.open(location).result().value == 1
    assert "no study" in command("copy absent/ new.db", status=1)
    assert not Path("new.db").exists()


def test_a_copy_keeps_checkpoints_earlier_spaces_and_old_costs_and_frees_running_trials(command):
    loop = fb.BOLoop(SQUARE, budget=fb.Cost(100), storage="one/")
    loop.tell(loop.ask(), 1, cost=7).directory.joinpath("model").touch()
    loop.update_space(SQUARE | {"c": fb.Real(0, 1)}, fill={"c": 0})
    loop.run(lambda params: command("copy one two.db") and 0.0, 2)
    copy = fb.BOLoop.open("two.db")
    assert copy.trials[0].metrics == loop.trials[0].metrics
    assert copy.trials[0].directory.joinpath("model").exists()
    assert [(trial.state, is_waiting(trial)) for trial in copy.trials] == [("done", False), ("pending", True)]
    with closing(sqlite3.connect("two.db")) as connection:
        assert connection.execute("SELECT until_trial FROM earlier_spaces").fetchall() == [(1,)]


def test_the_commands_and_transfer_learning_take_every_kind(location, command):
    Path("results.csv").write_text("a,b,loss\n0.1,0.9,3.5\n0.5,0.2,1.5\n0.9,0.6,2.5\n")
    command("init --from results.csv --goal loss:minimize", location)
    command("run --budget 4", location, "--", sys.executable, "-Sc", "print({a})")
    Path("more.csv").write_text("a,b,loss\n0.3,0.3,-1\n")
    command("import", location, "more.csv")
    assert command("best --json", location)["value"] == -1
    result = fb.minimize(bowl, SQUARE, 1, learn_from=location)
    assert result.params == pytest.approx({"a": 0.3, "b": 0.3})


def test_choices_that_are_objects_survive_a_change_of_the_space(location):
    space = {"f": fb.Categorical([min, max])}
    fb.BOLoop(space, storage=location).tell({"f": max}, 1)
    loop = fb.BOLoop.open(location)
    loop.update_space({"f": fb.Categorical([min, max, sum])})
    assert loop.result().params == {"f": max}


def test_a_copy_and_its_original_keep_their_own_checkpoints(command):
    def writing(text):
        return lambda params: (fb.current_trial().directory / "model").write_text(text)

    loop = fb.BOLoop(SQUARE, storage="s.db")
    loop.run(writing("before"), 1)
    (loop.ask().directory / "checkpoint").touch()
    command("copy s.db copy/")
    loop.run(writing("original"), 2)
    first, pending, last = fb.BOLoop.open("copy").run(writing("copy"), 2).trials
    texts = [(trial.directory / "model").read_text() for trial in (first, last, loop.trials[2])]
    assert texts == ["before", "copy", "original"]
    assert (pending.directory / "checkpoint").exists()
    assert pending.directory != loop.trials[1].directory


def test_a_deep_copy_lives_in_memory(location):
    loop = fb.BOLoop(SQUARE, storage=location, steps=2, seed=0)
    loop.run(lambda params: iter([2, 1 + params["a"]]), 2)
    what_if = deepcopy(loop)
    assert what_if.trials == loop.trials
    assert what_if.ask().params == loop.ask().params
    what_if.tell([0, 0], -1)
    assert (what_if.result().value, fb.BOLoop.open(location).result().value > 1) == (-1, True)
