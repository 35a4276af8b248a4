"""A trial's attributes, traceback and time, the queue, and progress."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import InvalidValue
from fbmco.optuna import to_optuna

SPACE = {"x": fb.Real(0, 1), "n": fb.Integer(1, 3)}
HOSTILE = '=HYPERLINK("x")<script>alert(1)</script>'


def tagged(params):
    trial = fb.current_trial()
    trial.attrs["run"] = HOSTILE
    trial.attrs.setdefault("sizes", []).append(np.int64(trial.number))
    assert trial.number != 1
    return params["x"]


@pytest.mark.parametrize("how", ["serial", "worker", "threads"])
def test_attributes_a_traceback_and_the_time_are_stored(how, tmp_path):
    with ThreadPoolExecutor(2) as threads:
        options = {"worker": {"trial_timeout": 600}, "threads": {"executor": threads}}.get(how, {})
        fb.minimize(tagged, SPACE, 3, storage=tmp_path / "s.db", **options)
    trials = fb.BOLoop.open(tmp_path / "s.db").trials
    assert [trial.attrs for trial in trials] == [{"run": HOSTILE, "sizes": [number]} for number in range(3)]
    assert [bool(trial.traceback) for trial in trials] == [False, True, False]
    assert "assert trial.number != 1" in trials[1].traceback
    assert all(trial.seconds > 0 for trial in trials)


def test_a_pruned_or_whole_training_run_keeps_its_record():
    def train(params):
        fb.current_trial().attrs["run"] = "a"
        yield from (params["x"] + 1 / step for step in range(1, 10))

    trials = fb.minimize(train, SPACE, 5, steps=9, seed=0).trials
    assert {trial.state for trial in trials} == {"done", "stopped"}
    assert all(trial.attrs == {"run": "a"} and trial.seconds > 0 for trial in trials)


def test_the_record_shows_everywhere_as_text_and_is_not_read_back(command, tmp_path):
    loop = fb.BOLoop(SPACE, storage="s.db")
    loop.run(tagged, 3)
    assert HOSTILE in command("trials s.db")
    assert command("trials s.db --json")[0]["attrs"]["run"] == HOSTILE
    assert "assert trial.number" in command("logs s.db 1")
    assert list(loop.to_dataframe()["attrs.run"]) == [HOSTILE] * 3
    assert to_optuna(loop).trials[1].user_attrs.keys() >= {"run", "sizes", "seconds", "traceback"}
    command("report s.db page.html")
    page = (tmp_path / "page.html").read_text()
    assert [text in page for text in ("<script>alert", "&lt;script&gt;alert", "trial.number")] == [False, True, True]
    for _ in range(2):
        command("export s.db trials.csv")
    assert "\"'=HYPERLINK" in (tmp_path / "trials.csv").read_text()
    assert loop.import_table("trials.csv").added == 0
    assert fb.from_table("trials.csv").loop.space.names == ("x", "n")


def test_attributes_are_told_and_annotated_and_none_vanishes(tmp_path):
    loop = fb.BOLoop(SPACE, storage=f"{tmp_path}/s/")
    trial = loop.tell(loop.ask(), 1.0, attrs={"operator": "B\0\ud800", "lot": 11})
    loop.annotate(0, note="new lot", attrs={"lot": 12})
    for attrs, message in [({"model": object()}, "JSON value"), ({"a": "a" * 100_000}, "limit"), ([1], "by name")]:
        with pytest.raises(InvalidValue, match=message):
            loop.annotate(0, attrs=attrs)
    with pytest.raises(InvalidValue, match="annotate"):
        trial.attrs["lot"] = 13
    (stored,) = fb.BOLoop.open(f"{tmp_path}/s/").trials
    assert (stored.note, json.dumps(stored.attrs)) == ("new lot", json.dumps({"operator": "B\0?", "lot": 12}))
    with pytest.raises(fb.FbmcoError, match='would not keep "note"'):
        fb.minimize(lambda _: setattr(fb.current_trial(), "note", "hello"), SPACE, 3)


def test_what_is_enqueued_comes_next_even_if_it_was_tried():
    loop = fb.BOLoop(SPACE, noisy=False)
    loop.tell({"x": 0.25, "n": 2}, 1.0)
    for params in ({"x": 0.25, "n": 2}, {"x": 0.75}):
        loop.enqueue(params)
    first, second, third = loop.ask_batch(3)
    assert (first.params, second.params["x"]) == ({"x": 0.25, "n": 2}, 0.75)
    assert [trial.origin for trial in (first, second, third)] == ["enqueued", "enqueued", "design"]
    for params, message in [({"x": 2}, "cannot be 2"), ({"y": 1}, "no parameter"), ({}, "no value")]:
        with pytest.raises(InvalidValue, match=message):
            loop.enqueue(params)


def test_a_partial_entry_is_completed_in_a_space_that_has_all_been_tried():
    loop = fb.BOLoop({"a": fb.Integer(0, 1), "b": fb.Integer(0, 1)}, noisy=False)
    loop.run(lambda params: -params["a"] - params["b"])
    assert loop.enqueue({"a": 0}).params == {"a": 0, "b": 1}


def test_jobs_that_are_running_take_each_entry_once(python, command, tmp_path):
    fb.BOLoop(SPACE, storage="s/", noisy=False)
    code = """
def objective(params):
    print(params["x"])
    while not os.path.exists("go"):
        time.sleep(0.01)
    return params["x"]
fb.BOLoop.open("s/").run(objective, 9)
"""
    jobs = [python(code) for _ in range(2)]
    printed = [job.stdout.readline() for job in jobs]
    for x in (0.1, 0.1, 0.3):
        command(f"enqueue s/ x={x}")
    (tmp_path / "go").touch()
    printed += [line for job in jobs for line in job.stdout]
    assert (len(printed), printed.count("0.1\n"), printed.count("0.3\n")) == (9, 2, 1)


def test_off_a_terminal_each_trial_gets_a_line_and_a_resume_says_what_it_loaded(tmp_path, capsys):
    space = {"c": fb.Categorical(["a\nb"]), **SPACE}
    for budget, progress in ((2, None), (3, None), (4, False)):
        fb.minimize(lambda _: 0.5, space, budget, storage=tmp_path / "s.db", progress=progress)
    lines = capsys.readouterr().err.splitlines()
    assert [line[:12] for line in lines] == ["Trial 0 done", "Trial 1 done", "Loaded 2 fin", "Trial 2 done"]
    assert lines[-1].endswith("[3 of 3 trials, best 0.5]")


def test_a_program_gets_its_device_and_its_constants_and_has_a_log(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    (tmp_path / "space.toml").write_text('epochs = 7\n[model.x]\ntype = "real"\nlow = 0\nhigh = 1')
    command("init s.db --space space.toml --minimize")
    code = "import os; print({trial.worker}, os.environ['CUDA_VISIBLE_DEVICES'], {epochs}); print({model.x})"
    command("run s.db --budget 2 --devices 1,0 --", sys.executable, "-Sc", code)
    assert [command(f"logs s.db {number}").splitlines()[0] for number in (0, 1)] == ["0 6 7", "1 4 7"]


@pytest.mark.parametrize(
    ("option", "ours"), [("timeout", "WallTime"), ("n_jobs", "workers"), ("show_progress_bar", "progress=")]
)
def test_an_option_of_optunas_is_translated(option, ours):
    with pytest.raises(InvalidValue, match=ours):
        fb.minimize(tagged, SPACE, 3, **{option: 1})


def test_random_search_is_uniform_whatever_the_results():
    trials = fb.minimize(lambda params: params["x"], SPACE, 300, strategy="random", seed=0, progress=False).trials
    assert np.mean([trial.params["x"] for trial in trials[100:]]) == pytest.approx(0.5, abs=0.1)


def test_an_enqueued_trial_waits_for_a_mended_objective():
    loop = fb.BOLoop({"x": fb.Real(0, 1)})
    loop.enqueue({"x": 0.25})
    with pytest.raises(fb.errors.BrokenObjective):
        loop.run(lambda params: params["y"], 9)
    assert loop.run(lambda params: params["x"], 1).value == 0.25
