import warnings

import numpy as np
import pytest
from scipy import stats
from sklearn import datasets
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, RandomizedSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

import fbmco as fb
from fbmco.sklearn import BOSearchCV

WINE = datasets.load_wine(return_X_y=True)
DIABETES = datasets.load_diabetes(return_X_y=True)


def small(estimator, name):
    return BOSearchCV(estimator, {name: [0.1, 1.0]}, n_iter=2, cv=2, random_state=0, error_score="raise")


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([small(Ridge(), "alpha"), small(LogisticRegression(), "C")])
def test_scikit_learns_own_checks(estimator, check):
    try:
        check(estimator)
    except Exception as ours:
        # A few checks fail for scikit-learn's own searches as well.
        arguments = estimator.get_params(deep=False)
        arguments["param_distributions"] = arguments.pop("space")
        del arguments["guesses"], arguments["learn_from"]
        with pytest.raises(type(ours)):
            check(RandomizedSearchCV(**arguments))


def test_it_stands_in_for_a_random_search_on_a_pipeline():
    pipeline = Pipeline([("scale", StandardScaler()), ("svc", SVC())])
    space = {
        "scale": [StandardScaler(), MinMaxScaler(), "passthrough"],
        "svc__C": stats.loguniform(1e-3, 1e3),
        "svc__gamma": stats.expon(scale=0.1),
        "svc__degree": stats.randint(1, 4),
        "svc__coef0": np.array([1.0, 0.0]),
    }
    options = {"n_iter": 14, "cv": 3, "random_state": 0, "return_train_score": True}
    ours, theirs = (search(pipeline, space, **options).fit(*WINE) for search in (BOSearchCV, RandomizedSearchCV))
    assert ours.cv_results_.keys() == theirs.cv_results_.keys()
    assert len(ours.cv_results_["params"]) == 14
    assert ours.best_score_ == pytest.approx(cross_val_score(ours.best_estimator_, *WINE, cv=3).mean())
    assert ours.score(*WINE) > 0.95
    assert clone(ours).fit(*WINE).best_score_ == ours.best_score_


def test_alternatives_and_our_own_parameters():
    space = [
        {"kernel": ["rbf"], "C": fb.Real(0.1, 10, log=True)},
        {"kernel": fb.Categorical(["poly", "sigmoid"]), "degree": fb.Integer(2, 3, when={"kernel": "poly"})},
    ]
    tried = BOSearchCV(SVC(), space, n_iter=10, cv=2, random_state=0).fit(*WINE).cv_results_["params"]
    assert {(p["kernel"], *p) for p in tried} <= {
        ("rbf", "kernel", "C"),
        ("poly", "kernel", "degree"),
        ("sigmoid", "kernel"),
    }
    assert len({p["kernel"] for p in tried}) > 1


def test_the_refit_metric_is_optimised_with_groups_and_nested():
    scoring = {"size": lambda model, x, y: model.alpha, "r2": "r2"}
    search = BOSearchCV(
        Ridge(), {"alpha": stats.loguniform(1e-3, 1e3)}, n_iter=12, scoring=scoring, refit="r2", random_state=0
    )
    search.set_params(cv=GroupKFold(3)).fit(*DIABETES, groups=np.arange(442) % 7)
    assert np.median(search.cv_results_["mean_test_size"][5:]) < 1
    assert cross_val_score(search.set_params(cv=2, n_iter=6), *DIABETES, cv=2, scoring="r2").min() > 0.3


def test_every_candidate_gets_the_same_splits():
    search = BOSearchCV(Ridge(), {"copy_X": [True], "random_state": [1, 2, 3]}, cv=KFold(2, shuffle=True)).fit(
        *DIABETES
    )
    assert len(search.cv_results_["params"]) == 3
    assert np.ptp(search.cv_results_["mean_test_score"]) == 0


@pytest.mark.filterwarnings("ignore:One or more of the test scores")
@pytest.mark.parametrize("seed", range(4))
def test_failed_fits_get_the_error_score(seed):
    search = BOSearchCV(Ridge(), {"alpha": stats.uniform(-1, 2)}, n_iter=10, cv=2, random_state=seed)
    with pytest.warns(FitFailedWarning):
        results = search.fit(*DIABETES).cv_results_
    assert [p["alpha"] < 0 for p in results["params"]] == np.isnan(results["mean_test_score"]).tolist()
    assert len(results["params"]) == 10
    with pytest.raises(ValueError, match="alpha"):
        search.set_params(error_score="raise").fit(*DIABETES)
    with pytest.warns(FitFailedWarning):
        assert (
            len(search.set_params(error_score=0, space={"alpha": [1, -1, -2]}).fit(*DIABETES).cv_results_["params"])
            == 3
        )
    with pytest.raises(ValueError, match="fits failed"):
        search.set_params(error_score=np.nan, space={"alpha": [-1, -2]}).fit(*DIABETES)


def tried(estimator, space, count=8, **options):
    search = BOSearchCV(estimator, space, n_iter=count, cv=2, **{"random_state": 0} | options)
    return clone(search).fit(WINE[0][::3], WINE[1][::3]).cv_results_["params"]


@pytest.mark.parametrize(
    ("choices", "wanted", "active"),
    [
        ([True, False], True, {True}),
        ([3, 1, 2], 1, {1}),
        ([3, 1, 2], [2.0, 3], {2, 3}),
        (np.array([5, 0, 1]), 0, {0}),
        (stats.rv_discrete(values=([1, 2, 7], [0.3, 0.3, 0.4])), 2, {2}),
    ],
)
def test_a_condition_goes_by_value(choices, wanted, active):
    parent = "shrinking" if wanted is True else "degree"
    candidates = tried(SVC(), {parent: choices, "C": fb.Real(0.1, 1, when={parent: wanted})})
    assert {params[parent] for params in candidates if "C" in params} == active
    assert all("C" in params for params in candidates if params[parent] in active)


@pytest.mark.parametrize("kind", [list, fb.Categorical])
def test_a_condition_can_name_an_estimator_even_after_clone(kind):
    models = [SVC(kernel="linear", max_iter=9), SVC(), KNeighborsClassifier()]
    space = {"m": kind(models), "m__C": fb.Real(0.1, 1, when={"m": models[1]})}
    with warnings.catch_warnings(action="ignore"):
        candidates = tried(Pipeline([("m", SVC())]), space)
    assert {(repr(params["m"]), "m__C" in params) for params in candidates} == {
        (repr(model), model is models[1]) for model in models
    }
    with pytest.raises(ValueError, match="not a choice"):
        tried(Pipeline([("m", SVC())]), space | {"m__C": fb.Real(0.1, 1, when={"m": SVC(C=2)})})


@pytest.mark.parametrize(
    ("given", "values"),
    [
        (stats.rv_discrete(values=([0.1, 0.5, 2.5], [0.5, 0.4999, 0.0001])), [0.1, 0.5, 2.5]),
        (stats.rv_discrete(values=([1, 2, 9], [0.5, 0, 0.5]))(loc=2), [3, 11]),
        (stats.binom(2, 0.5, loc=1), [1, 2, 3]),
        ([2, 1, 2], [1, 2]),
    ],
)
def test_discrete_values_are_each_tried_once(given, values):
    assert sorted(params["C"] for params in tried(SVC(), {"C": given})) == values


def test_an_object_with_only_rvs_is_searched():
    class Powers:
        def rvs(self, random_state):
            return 10 ** random_state.uniform(-2, 2)

    class Weights:
        def rvs(self, random_state):
            return {0: int(random_state.randint(1, 4))}

    space = {"C": Powers(), "class_weight": Weights()}
    candidates = tried(SVC(), space)
    assert candidates == tried(SVC(), space)
    assert len({params["C"] for params in candidates}) > 4
    assert all(0.01 < params["C"] < 100 and params["class_weight"][0] in (1, 2, 3) for params in candidates)


def test_without_a_random_state_numpys_global_seed_counts():
    def after_seeding(seed):
        np.random.seed(seed)  # noqa: NPY002
        return tried(SVC(), {"C": stats.uniform(1, 2)}, 2, random_state=None)

    assert after_seeding(0) == after_seeding(0) != after_seeding(1)


def test_callbacks_see_every_fit():
    pytest.importorskip("sklearn.callback")

    class Listener:
        def __init__(self):
            self.heard = []

        def setup(self, estimator, context):
            pass

        def on_fit_task_begin(self, estimator, context):
            self.heard.append(context.task_name)

        on_fit_task_end = on_fit_task_begin
        teardown = setup

    listeners = {kind: Listener() for kind in (BOSearchCV, RandomizedSearchCV)}
    for kind, listener in listeners.items():
        kind(Ridge(), {"alpha": stats.uniform(1, 2)}, n_iter=4, cv=2).set_callbacks(listener).fit(*DIABETES)
    assert [task for task in listeners[BOSearchCV].heard if task != "iteration"] == listeners[RandomizedSearchCV].heard
    assert listeners[BOSearchCV].heard.count("candidate-split-evaluation") == 16


@pytest.mark.filterwarnings("ignore")
def test_ranks_are_right_after_failed_fits():
    results = BOSearchCV(Ridge(), {"alpha": [-1, 0.1, 1, 10]}, cv=2, random_state=0).fit(*DIABETES).cv_results_
    assert dict(zip(results["param_alpha"], results["rank_test_score"], strict=True)) == {0.1: 1, 1: 2, 10: 3, -1: 4}


def test_splits_may_come_from_a_generator():
    search = BOSearchCV(Ridge(), {"alpha": [0.1, 1]}, cv=KFold(2).split(DIABETES[0])).fit(*DIABETES)
    assert search.best_params_ == {"alpha": 0.1}


def test_frozen_estimators_that_were_fitted_differently_are_different_choices():
    frozen = pytest.importorskip("sklearn.frozen").FrozenEstimator
    x = np.arange(20.0)[:, None]
    models = [frozen(Ridge().fit(x, sign * x[:, 0])) for sign in (-1, 1)]
    search = BOSearchCV(Pipeline([("model", Ridge())]), {"model": models}, n_iter=2, cv=2).fit(x, x[:, 0])
    assert (len(search.cv_results_["params"]), search.best_params_["model"]) == (2, models[1])
