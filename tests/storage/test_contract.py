"""What every storage must do. A new backend needs only an entry in `KINDS`."""

import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import fbmco as fb
from fbmco.problem import Goals, Problem, Source
from fbmco.provenance import GenerationRecord
from fbmco.runner import Attempt, Runner
from fbmco.state import edits
from fbmco.state.recording import tell
from fbmco.state.study import Study
from fbmco.storage import MemoryStorage, Step, Transaction, open_storage
from tests.problems import SQUARE
from tests.storage.conftest import KINDS

PLAIN = Problem(fb.Space(SQUARE), Goals.of(None))
POINT = {"a": 0.25, "b": 0.5}


@pytest.fixture(params=["memory", *KINDS])
def connect(request):
    """A function that returns a handle on one storage, as another process would get."""
    if request.param == "memory":
        memory = MemoryStorage()
        return lambda: memory
    return partial(open_storage, request.getfixturevalue("new_location")(request.param))


def first(name="one"):
    return Transaction(name=name, problem=PLAIN, space_since=0, settings={}, memory={})


def adding(number, **fields):
    return Transaction(trials={number: fb.Trial(number, POINT, "test", created_at=1.0, **fields)})


def test_a_study_is_created_once(connect):
    assert not connect().exists()
    assert connect().append(first("one"), None) is not None
    assert connect().append(first("two"), None) is None
    assert connect().exists()
    assert Study(connect()).name == "one"


def test_a_reader_that_is_up_to_date_gets_nothing(connect):
    storage = connect()
    position = storage.append(adding(0), storage.append(first(), None))
    assert storage.read(position)[0] == []
    assert storage.read(storage.read(None)[1])[0] == []


@pytest.mark.parametrize(
    "change",
    [
        adding(1),
        adding(0, state="failed"),
        Transaction(memory={"k": 1}),
        Transaction(steps=[Step(0, 1, {"value": 0.5})]),
    ],
    ids=["a new trial", "a replaced trial", "memory", "a step"],
)
def test_an_append_from_behind_writes_nothing_until_it_has_caught_up(connect, change):
    ahead, behind = connect(), connect()
    position = ahead.append(adding(0), ahead.append(replace(first(), problem=replace(PLAIN, steps=fb.Steps(3))), None))
    _, stale = behind.read(None)
    ahead.append(change, position)
    late = Transaction(settings={"seed": 1})
    assert behind.append(late, stale) is None
    assert Study(connect()).settings == {}
    assert behind.append(late, behind.read(stale)[1]) is not None
    assert Study(connect()).settings == {"seed": 1}


def test_every_field_of_a_trial_comes_back(connect):
    goals = Goals({"y": fb.Match([1.0, 2.0]), "cost": fb.Limit(upper=3)})
    study = Study.create(replace(PLAIN, goals=goals), connect())
    fields = {"log_density": -0.5, "expected_gain": 0.1, "expected_cost": 0.0, "diagnostics": {"q": [1.5]}}
    fields |= {
        "_role": "local",
        "_generation": GenerationRecord({"a": [1]}, beta=2.0),
        "_abandons": 0,
        "_attempts": (Attempt("lost", 2),),
    }
    fields |= {"_whole_run": 3, "note": "at first", "_runner": Runner.for_this_process(60)}
    study.update(lambda transaction: transaction.put(fb.Trial(0, POINT, "test", **fields)))
    assert Study(connect()).trials[0]._runner == fields["_runner"]
    tell(study, 0, {"y": [1.0, 4.0], "cost": 2}, {"cost": 0.1}, note="µ'; --")
    edits.correct(study, 0, {"cost": 5}, params={"a": 0.5, "b": 0.5})
    (ours,), (theirs,) = study.trials, Study(connect()).trials
    assert theirs == ours
    assert (theirs.created_at, theirs.finished_at) == (ours.created_at, ours.finished_at)
    assert (theirs.value, theirs.feasible, theirs.corrections[0].metrics["cost"]) == (4, False, 2)
    np.testing.assert_array_equal(theirs.metrics["y"], [1, 4])


def test_a_reader_follows_changes_of_the_problem(connect):
    writer = Study.create(PLAIN, connect())
    reader = Study(connect())
    tell(writer, POINT, 1.0)
    edits.update_space(writer, fb.Space(SQUARE | {"c": fb.Integer(0, 3)}), {"c": 2})
    edits.update_problem(writer, guesses=[{"c": 1}], sources=[Source("old", [POINT], [0.0])])
    edits.update_goals(writer, Goals({"value": fb.Maximize(upper=0.5)}))
    reader.refresh()
    assert (reader.space.names, reader.goals) == (("a", "b", "c"), writer.goals)
    assert (reader.problem.guesses, reader.problem.sources) == (writer.problem.guesses, writer.problem.sources)
    assert (reader.space_since, reader.goals_since, reader.trials) == (1, 1, writer.trials)
    assert not reader.trials[0].feasible


def test_steps_arrive_once_and_in_order(connect):
    writer = Study.create(replace(PLAIN, steps=fb.Steps(4)), connect())
    reader = Study(connect())
    writer.update(lambda transaction: transaction.put(fb.Trial(0, POINT, "test")))
    for step in (1, 2, 3):
        writer.update(lambda transaction, step=step: transaction.steps.append(Step(0, step, {"value": 1 / step})))
        reader.refresh()
    assert reader.trials[0].curve == Study(connect()).trials[0].curve == [1, 1 / 2, 1 / 3]


def test_an_edit_that_raises_changes_nothing(connect):
    study = Study.create(PLAIN, connect())
    with pytest.raises(ZeroDivisionError):
        study.update(lambda transaction: (transaction.put(fb.Trial(0, POINT, "test")), 1 / 0))
    assert study.trials == Study(connect()).trials == []
    assert tell(study, POINT, 1.0).number == 0


def test_concurrent_writers_lose_and_double_nothing(connect):
    Study.create(PLAIN, connect())

    def write(offset):
        study = Study(connect())
        for value in range(offset, offset + 10):
            tell(study, POINT, value)

    threads = [threading.Thread(target=write, args=[offset]) for offset in (0, 10, 20, 30)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    trials = Study(connect()).trials
    assert [trial.number for trial in trials] == sorted(trial.value for trial in trials) == list(range(40))


def test_without_a_lock_an_edit_is_repeated_on_what_another_writer_added():
    storage = MemoryStorage()
    study, others = Study.create(PLAIN, storage), [Study(storage)]

    def edit(transaction):
        if others:
            tell(others.pop(), POINT, 1.0)
        return transaction.put(fb.Trial(len(study.trials), POINT, "test"))

    assert study.update(edit).number == 1
    assert [trial.state for trial in Study(storage).trials] == ["done", "pending"]
