import pytest
from scipy import stats
from sklearn.linear_model import Ridge

import fbmco as fb
from fbmco.errors import InvalidValue
from fbmco.sklearn import BOSearchCV
from fbmco.study import read_space

X = {"x": fb.Real(0, 1)}
SPACE = X | {"w": fb.Uncertain(stats.norm())}


def never(params):
    pytest.exit("an objective was called")


@pytest.mark.parametrize(
    ("space", "goal", "options", "message"),
    [
        (X, fb.Minimize(quantile=0.9), {}, "nothing is uncertain"),
        (X, fb.Limit(upper=1, probability=0.9), {}, "nothing is uncertain"),
        (SPACE, fb.Limit(upper=1, probability=0.999999), {}, "budget=1000"),
        (X | {"w": fb.Uncertain(stats.cauchy())}, fb.Minimize(), {}, "has no mean"),
        ({"x": fb.Real(0, 1, scatter=stats.cauchy())}, fb.Minimize(worst=0.1), {}, "has no mean"),
        ({"x": fb.Real(0, 1, step=0.1, scatter=0.1)}, fb.Minimize(), {}, "cannot scatter"),
        ({"x": fb.Real(0, 1, scatter=-1)}, fb.Minimize(), {}, "positive"),
        (X | {"w": fb.Uncertain(stats.gamma)}, fb.Minimize(), {}, "with its arguments"),
        (X | {"w": fb.Uncertain(stats.norm(0, -1))}, fb.Minimize(), {}, "invalid arguments"),
        (X | {"w": fb.Uncertain([1.0, float("nan")])}, fb.Minimize(), {}, "missing"),
        ({"w": fb.Uncertain([1, 2])}, fb.Minimize(), {}, "Every input is uncertain"),
        (SPACE, fb.Minimize(), {"steps": 3}, "Steps cannot go"),
        (SPACE, fb.Match([1.0, 2.0]), {}, "A Match cannot go"),
        (SPACE, fb.Minimize(), {"strategy": "cross-entropy"}, "needs a model"),
        (SPACE, fb.Minimize(), {"answer": "observed"}, "only one scenario"),
        (SPACE, fb.Minimize(), {"stop": fb.Stagnation(5)}, "a lucky one"),
    ],
)
def test_what_cannot_work_is_refused_before_any_evaluation(space, goal, options, message):
    with pytest.raises(InvalidValue, match=message):
        fb.optimize(never, space, {"f": goal}, 50, **options)


def test_an_integer_and_an_estimator_cannot_scatter():
    with pytest.raises(InvalidValue, match="Use a Real"):
        fb.Integer(1, 5, scatter=1)
    with pytest.raises(InvalidValue, match="exact"):
        BOSearchCV(Ridge(), {"alpha": fb.Real(1, 2, scatter=0.1)}).fit([[0]] * 9, [0] * 9)


def test_a_space_file_can_name_only_a_distribution(tmp_path):
    (path := tmp_path / "space.toml").write_text('[w]\ntype = "uncertain"\ndistribution = "describe"')
    with pytest.raises(InvalidValue, match="a distribution of scipy"):
        read_space(path)
