import shlex
from pathlib import Path

import optuna
import pytest
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import fbmco as fb
from fbmco.errors import InvalidValue
from fbmco.optuna import Sampler
from fbmco.sklearn import BOSearchCV

OLD = {"lr": fb.Real(0, 1), "base": fb.Categorical(["TEA", "C=O", "DBU"])}
NEW = {"LR": fb.Real(0, 1), "base": fb.Categorical(["DBU", "Et3N", "O=C"])}
NAMES = {"lr": "LR"}
CHOICES = {"base": {"TEA": "Et3N", "C=O": "O=C"}}
BEST = {"LR": 1, "base": "Et3N"}
optuna.logging.set_verbosity(optuna.logging.ERROR)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def earlier(storage=None):
    loop = fb.BOLoop(OLD, storage=storage)
    for base in OLD["base"].choices:
        for rate in (0, 0.4, 0.6, 0.8, 1):
            loop.tell({"lr": rate, "base": base}, (base != "TEA") - rate)
    return loop


def test_other_names_are_listed_with_a_way_to_map_them():
    with pytest.raises(InvalidValue, match=r"'lr' where this space has 'LR'.*'TEA', 'C=O' where") as caught:
        fb.BOLoop(NEW, learn_from=earlier(), storage="new.db")
    assert "Renamed(study, {'lr': 'LR'}, choices={'base': {" in str(caught.value)
    assert not Path("new.db").exists()


@pytest.mark.parametrize(
    "given", [lambda r: r(earlier()), lambda r: r([earlier()]), lambda r: {"a": r(earlier().result())}]
)
def test_renamed_parameters_and_choices_are_used(given):
    assert fb.BOLoop(NEW, learn_from=given(lambda study: fb.Renamed(study, NAMES, CHOICES))).ask().params == BEST


@pytest.mark.parametrize("choices", [["tea", "C=O", "DBU", "KOH"], ["KOH", "NaH"]])
def test_choices_are_named_if_they_look_alike_or_none_is_shared(choices):
    with pytest.warns(fb.NoEffectWarning, match="the choices 'TEA'"):
        fb.BOLoop(OLD | {"base": fb.Categorical(choices)}, learn_from=earlier())


def test_a_parameter_that_is_gone_can_be_left_out():
    loop = fb.BOLoop({"n": fb.Real(0, 1), "base": OLD["base"]}, learn_from=fb.Renamed(earlier(), {"lr": None}))
    assert loop.ask().params["base"] == "TEA"


def test_a_swap_of_names_is_made_once_even_after_the_file_has_gone():
    earlier("old.db")
    space = {"base": OLD["lr"], "lr": OLD["base"]}
    options = {"storage": "new.db", "learn_from": fb.Renamed("old.db", {"lr": "base", "base": "lr"})}
    fb.BOLoop(space, **options)
    Path("old.db").unlink()
    assert fb.BOLoop(space, **options).ask().params == {"base": BEST["LR"], "lr": "TEA"}


def test_objects_in_a_file_are_recognised_under_a_new_name():
    choices = fb.Categorical([min, max, sum])
    fb.minimize(lambda params: -params["f"]([1, 2]), {"f": choices}, 3, storage="old.db")
    assert fb.BOLoop({"g": choices}, learn_from=fb.Renamed("old.db", {"f": "g"})).ask().params == {"g": sum}


def test_a_new_space_or_other_units_that_lose_a_parameter_are_named():
    loop = fb.BOLoop(OLD, learn_from=earlier())
    with pytest.warns(fb.NoEffectWarning, match="'lr' where this space has 'LR'"):
        loop.update_space({"LR": OLD["lr"], "base": OLD["base"]}, fill={"LR": 0})
    with pytest.warns(fb.NoEffectWarning, match='of "lr" from study 1.*units'):
        fb.BOLoop(OLD | {"lr": fb.Real(273, 373)}, learn_from=earlier())


@pytest.mark.parametrize("arguments", [(["lr", "LR"],), (CHOICES,), ({}, {"TEA": "Et3N"})])
def test_a_faulty_mapping_is_explained(arguments):
    with pytest.raises(ValueError, match="must look like"):
        fb.Renamed("old.db", *arguments)


def test_the_command_line_maps_names(command):
    earlier("old.db")
    Path("space.toml").write_text(fb.study.space_as_toml(fb.Space(NEW)))
    assert "'LR'" in command("init s.db --space space.toml --learn-from old.db --rename lr=LRR", status=1)
    assert "--learn-from" in command("init s.db --space space.toml --rename lr=LR", status=1)
    flags = shlex.join(f"--rename={text}" for text in ("lr=LR", "base:TEA=Et3N", "base:C=O=O=C"))
    command(f"init s.db --space space.toml --learn-from old.db {flags}")
    assert command("ask s.db --json")[0]["params"] == BEST


def test_the_sampler_names_and_maps_them():
    def first_trial(source):
        study = optuna.create_study(sampler=Sampler(seed=0, learn_from=source))
        study.optimize(
            lambda t: t.suggest_float("LR", 0, 1) + len(t.suggest_categorical("base", NEW["base"].choices)), 1
        )
        return study.trials[0].params

    with pytest.warns(fb.NoEffectWarning, match=r"'lr' where this space has 'LR'.*'TEA'"):
        first_trial(earlier())
    assert first_trial(fb.Renamed(earlier(), NAMES, CHOICES)) == BEST


def test_a_search_names_and_maps_them():
    data = load_diabetes(return_X_y=True)
    grid = {"alpha": [0.01, 1, 100], "fit_intercept": [True, False]}
    old = GridSearchCV(Ridge(), grid, cv=2).fit(*data)
    names = {name: f"ridge__{name}" for name in grid}
    search = BOSearchCV(make_pipeline(Ridge()), {names[name]: grid[name] for name in grid}, n_iter=1, cv=2)
    with pytest.raises(InvalidValue, match="'alpha': 'ridge__alpha'"):
        search.set_params(learn_from=old).fit(*data)
    search = clone(search.set_params(learn_from=fb.Renamed(old.cv_results_, names))).fit(*data)
    assert search.best_params_ == {names[name]: value for name, value in old.best_params_.items()}
