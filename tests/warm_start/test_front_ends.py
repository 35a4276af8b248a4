from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.model_selection import RandomizedSearchCV

import fbmco as fb
from fbmco.errors import NoEffectWarning
from fbmco.optuna import Sampler
from fbmco.sklearn import BOSearchCV
from tests.problems import MIXED, mixed

DIABETES = load_diabetes(return_X_y=True)
RIDGE = {"alpha": stats.loguniform(1e-4, 1e4), "solver": ["svd", "lsqr"], "tol": [1e-4, 1e-3, 1e-2]}
optuna.logging.set_verbosity(optuna.logging.ERROR)


def test_the_command_line_keeps_all_that_it_was_given(command):
    rows = [{"solvent": name, "heat": heat} for name in ("THF", "1,4-dioxane", "DMF") for heat in range(20, 90, 10)]
    pd.DataFrame(rows).assign(price=3, **{"yield": None}).to_excel("stock.xlsx", index=False)
    Path("d.csv").write_text('solvent,polarity\nTHF,7.6\n"1,4-dioxane",2.2\nDMF,36.7\nwater,80\n')
    fb.maximize(lambda p: p["heat"], {"heat": fb.Real(0, 100)}, 8, seed=0, storage="old.db")
    printed = command(
        "init s.db --candidates stock.xlsx --ignore price --descriptors d.csv --goal yield:max --seed 0 "
        "--guess solvent=1,4-dioxane,heat=30 --learn-from old.db"
    )
    assert "One of 21 candidates" in printed
    assert "with 1 descriptor" in printed
    for name in ("stock.xlsx", "old.db", "d.csv"):
        Path(name).unlink()
    asked = command("ask s.db -n 6 --json")
    assert (asked[0]["params"], asked[1]["params"]["heat"]) == ({"solvent": "1,4-dioxane", "heat": 30}, 80)
    for trial in asked:
        command(f"tell s.db {trial['number']} {trial['params']['heat']}")
    assert command("best s.db --json")["trust"]["old.db"] > 0.5
    assert "Learns from old.db" in command("show s.db")
    pd.DataFrame(rows[:9]).to_csv("less.csv", index=False)
    command("update s.db --candidates less.csv --reset learn-from")
    assert "with 1 descriptor" in command("show s.db")
    assert command("best s.db --json")["trust"] == {}
    assert command("ask s.db --json")[0]["params"] in rows[:9]


def test_earlier_results_may_be_of_rows_that_are_not_in_stock(command):
    Path("stock.csv").write_text("ID,solvent,heat\n48213,THF,20\n10577,THF,20\n99120,DMF,40\n")
    Path("past.csv").write_text("ID,solvent,heat,value\n7,toluene,33.5,1\n8,thf,20,2\n")
    assert "passed on, but not modelled" in command("init s.db --from past.csv --candidates stock.csv --minimize")
    assert command("trials s.db --json")[0]["params"] == {"ID": 7, "solvent": "toluene", "heat": 33.5}
    assert "outside the present space" in command("best s.db", status=1)
    assert sorted(trial["params"]["ID"] for trial in command("ask s.db -n 3 --json")) == [10577, 48213, 99120]
    assert "no study" in command("update s.db --learn-from gone.db --maximize", status=1)
    assert fb.BOLoop.open("s.db").direction == "minimize"


def test_a_space_file_names_its_descriptors(command):
    Path("lab").mkdir()
    Path("lab/d.csv").write_text("name,polarity\nTHF,7.6\nDMF,36.7\n")
    Path("lab/space.toml").write_text('[solvent]\ntype = "categorical"\ndescriptors = "d.csv"\n')
    command("init s.db --space lab/space.toml")
    command("space s.db again.toml")
    expected = fb.Categorical(["THF", "DMF"], descriptors={"THF": [7.6], "DMF": [36.7]})
    assert fb.study.read_space("again.toml").dimensions == {"solvent": expected}
    command("update s.db --reset descriptors")
    assert "descriptor" not in command("show s.db")


def test_a_search_starts_from_guesses_and_earlier_searches():
    old = RandomizedSearchCV(Ridge(), RIDGE, n_iter=20, cv=2, random_state=0).fit(*DIABETES)
    guess = {"alpha": 300.0, "solver": "lsqr", "tol": 1e-3}
    search = BOSearchCV(Ridge(), RIDGE, n_iter=6, cv=2, random_state=0, guesses=[guess], learn_from=old.cv_results_)
    fitted = clone(search).fit(*DIABETES)
    assert fitted.cv_results_["params"][0] == pytest.approx(guess)
    assert fitted.cv_results_["mean_test_score"][1] > old.best_score_ - 0.02
    assert fitted.trust_["study 1"] > 0.3
    assert search.set_params(learn_from=[old]).fit(*DIABETES).best_params_ == fitted.best_params_
    with pytest.raises(ValueError, match="cv_results_"):
        clone(search).fit(*DIABETES)


@pytest.mark.parametrize(("guess", "words"), [({"alfa": 1}, "'alpha'"), ({"solver": "sag"}, '"solver" is outside')])
def test_a_search_names_a_faulty_guess(guess, words):
    with pytest.raises(ValueError, match=words):
        BOSearchCV(Ridge(), RIDGE, guesses=[guess]).fit(*DIABETES)


def test_a_search_takes_alternatives_descriptors_and_candidates():
    solver = fb.Categorical(["svd", "lsqr", "cholesky"], descriptors={"svd": [0], "lsqr": [5], "cholesky": [1]})
    space = [{"alpha": [1, 2]}, {"alpha": fb.Real(3, 9), "solver": solver}]
    search = BOSearchCV(Ridge(), space, n_iter=6, cv=2, guesses={"alpha": 4, "solver": "lsqr"}).fit(*DIABETES)
    assert search.cv_results_["params"][0] == {"alpha": 4, "solver": "lsqr"}
    rows = [{"alpha": 0.1, "solver": "svd"}, {"alpha": 9.0, "solver": "lsqr"}]
    assert BOSearchCV(Ridge(), fb.Candidates(rows), cv=2).fit(*DIABETES).best_params_ == rows[0]


def defined_by_run(trial):
    trial.suggest_float("rate", 1e-5, 1, log=True)
    trial.suggest_int("depth", 1, 8)
    if trial.suggest_categorical("kernel", ["rbf", "poly", "linear"]) == "poly":
        trial.suggest_int("degree", 2, 5)
    return mixed(trial.params)


def study_with(count, **known):
    study = optuna.create_study(sampler=Sampler(seed=0, **known))
    study.optimize(defined_by_run, count)
    return study


def test_the_sampler_begins_with_whole_guesses_before_it_knows_the_space():
    guesses = [{"rate": 0.013, "depth": 4, "kernel": "rbf"}, {"rate": 0.2, "depth": 7, "kernel": "poly", "degree": 5}]
    descriptors = {"kernel": {"rbf": [0], "poly": [1], "linear": [5]}}
    used = [trial.params for trial in study_with(8, guesses=guesses, descriptors=descriptors).trials]
    assert used[:2] == guesses
    assert not any(params in guesses for params in used[2:])
    with pytest.warns(NoEffectWarning, match="is outside the search space"):
        study_with(1, guesses=[{"depth": 99}])
    with pytest.warns(NoEffectWarning, match="Did you mean 'depth'"):
        study_with(6, guesses=[{"dept": 3}])
    assert study_with(1, guesses=pd.DataFrame([{"depth": 3}, guesses[0]])).trials[0].params["depth"] == 3
    with pytest.raises(ValueError, match="'linear' has no descriptors"):
        study_with(1, descriptors={"kernel": {"rbf": [0], "poly": [1]}})


def test_the_sampler_learns_from_optunas_studies_and_ours():
    theirs = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    theirs.optimize(defined_by_run, 60)
    for source in (theirs, fb.minimize(mixed, MIXED, 20, seed=0)):
        study = study_with(2, learn_from=source)
        assert study.best_value < np.quantile([trial.value for trial in theirs.trials], 0.2)
