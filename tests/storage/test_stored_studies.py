import pytest

import fbmco as fb
from fbmco.acquisition import KnowledgeGradient
from fbmco.errors import StorageError
from fbmco.storage import sqlite_file
from fbmco.strategies import BayesianOptimization, FitBasedSampling, Proposal, Strategy
from fbmco.strategies.presets import PRESETS
from fbmco.surrogates import GP, Reinterpolated
from tests.problems import MIXED, SQUARE, bowl, mixed, params_of
from tests.storage.contents import sql


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my study #1?.db"


@pytest.mark.parametrize("strategy", PRESETS)
def test_reopening_before_every_trial_gives_the_trials_of_a_run_in_memory(strategy, path):
    fb.BOLoop(MIXED, direction="maximize", seed=1, strategy=strategy, storage=path)
    for _ in range(34):
        trial = fb.BOLoop.open(path).ask()
        fb.BOLoop.open(path).tell(trial, -mixed(trial.params))
    straight = fb.BOLoop(MIXED, direction="maximize", seed=1, strategy=strategy)
    straight.run(lambda p: -mixed(p), callback=lambda trial: trial.number == 33)
    assert fb.BOLoop.open(path).trials == straight.trials
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_choices_come_back_as_themselves(path):
    choices = [None, True, 1, 1.0, "1", (1, (2, None)), [1], {"a": 1}, float("inf"), len]
    space = {"c": fb.Categorical(choices), "n": fb.Integer(0, 0, when={"c": [1]})}
    fb.minimize(lambda p: 1, space, 20, noisy=False, storage=path)
    resumed, opened = fb.BOLoop(space, storage=path), fb.BOLoop.open(path)
    assert sorted(repr(p["c"]) for p in params_of(resumed)) == sorted(map(repr, choices))
    assert sorted(repr(p["c"]) for p in params_of(opened)) == sorted([*map(repr, choices[:-1]), "len"])
    assert [p for p in params_of(opened) if "n" in p] == [{"c": [1], "n": 0}]


@pytest.mark.parametrize(
    "strategy",
    [
        BayesianOptimization(Reinterpolated(GP("rbf")), KnowledgeGradient(4)),
        FitBasedSampling(guesses=[{"a": 0, "b": 1}]),
    ],
)
def test_settings_come_from_the_file_until_given_again(strategy, path):
    options = {"noisy": True, "design": fb.space.Sobol(3), "replicate": fb.Replicate(each=2), "answer": "observed"}
    first = fb.BOLoop(SQUARE, strategy=strategy, storage=path, **options)
    assert fb.BOLoop.open(path)._settings == fb.BOLoop(SQUARE, storage=path)._settings == first._settings
    fb.BOLoop(SQUARE, strategy="forest", storage=path)
    assert fb.BOLoop.open(path).strategy == PRESETS["forest"]


class Uniform(Strategy):
    def propose(self, history, count, memory, rng):
        return Proposal(history.random_points(count, rng), "uniform")


@pytest.mark.parametrize(
    ("space", "strategy", "words"),
    [(fb.Space(SQUARE, [lambda p: p["a"] < 0.5]), None, "BOLoop.space"), (SQUARE, Uniform(), "strategy=")],
)
def test_code_that_a_file_cannot_hold_stops_only_asking(space, strategy, words, path):
    fb.minimize(bowl, space, 6, strategy=strategy, storage=path)
    loop = fb.BOLoop.open(path)
    loop.tell({"a": 0.3, "b": 0.6}, 0)
    assert loop.result().best_observed.value == 0
    with pytest.raises(fb.FbmcoError, match=words):
        loop.ask()
    assert fb.minimize(bowl, space, 9, strategy=strategy, storage=path).nfev == 9


@pytest.mark.parametrize(
    ("space", "direction", "words"),
    [
        ({**SQUARE, "a": fb.Real(0, 2)}, None, '"a" has high=2 instead of 1.*update_space'),
        ({"a": SQUARE["a"], "c": SQUARE["b"]}, None, '"b" is missing; "c" is new'),
        ({**SQUARE, "a": fb.Integer(0, 1)}, None, "type='integer'"),
        (fb.Space(SQUARE, [fb.Linear({"a": 1}, upper=1)]), None, "linear constraints"),
        (SQUARE, "maximize", "to minimize, not to maximize"),
    ],
)
def test_reopening_with_a_difference_names_it(space, direction, words, path):
    fb.BOLoop(SQUARE, storage=path)
    with pytest.raises(ValueError, match=words):
        fb.BOLoop(space, direction=direction, storage=path)
    assert fb.BOLoop({"b": fb.Real(0.0, 1.0), "a": SQUARE["a"]}, storage=path).space.names == ("a", "b")


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("strategy", ["auto", "immediate"])
def test_an_update_keeps_the_history(stored, strategy, path):
    old = {**SQUARE, "c": fb.Categorical(["x", "y"]), "gone": fb.Real(0, 1)}
    new = {"a": fb.Real(0.2, 0.4), "b": fb.Real(0, 3), "c": fb.Categorical(["z", "x"]), "n": fb.Integer(1, 4)}
    loop = fb.BOLoop(old, seed=0, strategy=strategy, storage=path if stored else None)
    before, other = params_of(loop.run(bowl, 24)), fb.BOLoop.open(path) if stored else loop
    with pytest.raises(ValueError, match='no value for "n"'):
        loop.update_space(new)
    loop.update_space(new, fill={"n": 2})
    assert params_of(other) == [p | {"n": 2} if p["c"] == "x" else p for p in before]
    later = params_of(other.run(bowl, 40))[24:]
    assert all(p.keys() == new.keys() and 0.2 <= p["a"] <= 0.4 and p["c"] != "y" for p in later)
    assert not stored or len(fb.BOLoop(new, storage=path).trials) == 40


@pytest.mark.parametrize("stored", [False, True])
def test_a_wrong_value_is_corrected_or_excluded_and_stays_on_record(stored, path):
    loop = fb.BOLoop(SQUARE, seed=0, noisy=False, storage=path if stored else None)
    loop.run(bowl, 6)
    wrong = loop.tell({"a": 1, "b": 1}, -65)
    loop.correct(wrong, 0.65, note="sign and point")
    assert loop.result().value > 0
    best = loop.exclude(loop.result().number, "contaminated")
    loop = fb.BOLoop.open(path) if stored else loop
    assert (loop.result().nfev, loop.trials[6].corrections[0].value) == (6, -65)
    assert loop.result().value > best.corrections[0].value
    assert loop.correct(best.number, -1).state == "done"
    assert loop.result().value == -1


def test_a_result_for_a_trial_that_was_given_up_is_accepted(path):
    loop = fb.BOLoop(SQUARE, storage=path)
    trial = loop.fail(loop.ask(), "lost in the post \udcff")
    assert fb.BOLoop.open(path).tell(0, 0.5).corrections[0].reason.startswith("lost in the post")
    assert loop.trials == [trial]
    assert trial.created_at <= trial.finished_at
    assert trial.value == 0.5


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p: p.write_text("a,b\n1,2\n" * 50), "not an fbmco study"),
        (lambda p: p.write_text("x"), "not an fbmco study"),
        (lambda p: (p.unlink(), sql(p, "CREATE TABLE other (x)")), "not an fbmco study"),
        (lambda p: sql(p, "PRAGMA user_version = 99"), "Upgrade fbmco"),
        (lambda p: p.write_bytes(p.read_bytes()[:5000]), "damaged"),
        (lambda p: sql(p, "UPDATE fbmco_records SET content = '{' WHERE key = 'space'"), "damaged"),
    ],
)
def test_a_file_that_cannot_be_used_is_explained_and_unharmed(spoil, words, path):
    fb.minimize(bowl, SQUARE, 3, storage=path)
    spoil(path)
    content = path.read_bytes()
    for attempt in (lambda: fb.BOLoop.open(path), lambda: fb.BOLoop(SQUARE, storage=path)):
        with pytest.raises(StorageError, match=words):
            attempt()
    assert path.read_bytes() == content


def test_a_missing_file_or_folder_is_explained(path):
    with pytest.raises(StorageError, match="no study at"):
        fb.BOLoop.open(path)
    with pytest.raises(StorageError, match="folder"):
        fb.BOLoop(SQUARE, storage=path / "study.db")
    assert not path.exists()


def test_no_model_is_fitted_under_the_lock_and_a_concurrent_ask_is_not_duplicated(path, monkeypatch):
    loop = fb.BOLoop(SQUARE, seed=0, strategy="gp", storage=path)
    loop.run(bowl, 8)
    fit, others = GP.fit, [fb.BOLoop.open(path)]
    monkeypatch.setattr(sqlite_file, "_TIMEOUT", 0)
    monkeypatch.setattr(GP, "fit", lambda self, data: (others and others.pop().ask(), fit(self, data))[1])
    assert loop.ask().number == 9
    assert loop.trials[8].params != loop.trials[9].params


def test_a_backup_restored_under_an_open_loop_is_not_written_on(path):
    loop = fb.BOLoop(SQUARE, storage=path)
    loop.tell([0, 0], 1)
    backup = path.read_bytes()
    loop.tell([0, 1], 2)
    path.write_bytes(backup)
    with pytest.raises(StorageError, match="replaced"):
        loop.tell([1, 1], 3)
    assert path.read_bytes() == backup


def test_an_objective_never_gets_a_description_for_an_object(path):
    fb.BOLoop({"f": fb.Categorical([(min,), (max,)])}, storage=path)
    with pytest.raises(ValueError, match="Python objects"):
        fb.BOLoop.open(path).run(pytest.fail, 2)


def test_an_abandoned_trial_is_not_rerun_outside_a_narrowed_space():
    def interrupted(params):
        raise KeyboardInterrupt

    loop = fb.BOLoop([(0, 10)], seed=0)
    with pytest.raises(KeyboardInterrupt):
        loop.run(interrupted, 3)
    loop.update_space([(0, 0.001)])
    assert [trial.state for trial in loop.run(sum, 2).trials] == ["excluded", "done", "done"]


def test_a_backup_that_lacks_only_steps_is_not_written_to(tmp_path):
    path = tmp_path / "steps.db"
    loop = fb.BOLoop(SQUARE, steps=8, storage=path)
    loop.report(trial := loop.ask(), 3.0)
    backup = path.read_bytes()
    loop.report(trial, 2.0)
    path.write_bytes(backup)
    with pytest.raises(fb.FbmcoError, match="replaced"):
        loop.report(trial, 1.0)


def test_a_setting_can_be_put_back_after_another_process_changed_it(tmp_path):
    one = fb.BOLoop(SQUARE, storage=tmp_path / "s.db")
    fb.BOLoop.open(tmp_path / "s.db").update_settings(noisy=True, steps=4)
    one.update_settings(noisy=None, steps=None)
    settings = fb.BOLoop.open(tmp_path / "s.db").settings
    assert (settings["noisy"], settings["steps"]) == (None, None)
