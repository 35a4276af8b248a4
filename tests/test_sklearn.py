import numpy as np
import pytest
from scipy import stats
from sklearn import datasets
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, RandomizedSearchCV, cross_val_score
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
        arguments = {
            "param_distributions" if k == "space" else k: v for k, v in estimator.get_params(deep=False).items()
        }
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
