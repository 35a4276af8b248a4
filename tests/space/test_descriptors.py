import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import fbmco as fb
from fbmco.space.descriptors import embedded
from fbmco.study import read_descriptors
from tests.problems import params_of

NAMES = [f"solvent {number}" for number in range(30)]
TABLE = np.random.default_rng(0).random((30, 2))
BY_NAME = dict(zip(NAMES, TABLE.tolist(), strict=True))


def loss(params):
    return float(np.sum((np.array(BY_NAME[params["solvent"]]) - 0.4) ** 2)) + (params["heat"] - 0.5) ** 2 / 10


def space_with(descriptors):
    return {"solvent": fb.Categorical(NAMES, descriptors=descriptors), "heat": fb.Real(0, 1)}


def test_distances_are_those_of_the_standardised_columns(rng):
    table = rng.normal(size=(12, 2000)) * rng.lognormal(0, 5, 2000)
    expected = pdist(table, "seuclidean")
    np.testing.assert_allclose(pdist(embedded(table)), expected / np.sqrt(np.mean(expected**2)), rtol=1e-6)


def test_constant_and_repeated_columns_and_the_form_of_the_table_change_nothing():
    frame = pd.DataFrame(np.column_stack([TABLE, np.ones(30), 100 * TABLE[:, 0]]), index=NAMES)
    frame["supplier"] = "acme"
    plain, padded = (fb.Space(space_with(table)).descriptors[0] for table in (BY_NAME, frame[::-1]))
    np.testing.assert_allclose(pdist(plain), pdist(padded), atol=1e-8)


def test_constant_descriptors_are_ignored():
    runs = [fb.minimize(loss, space_with(table), 8, seed=0) for table in (None, dict.fromkeys(NAMES, (1, 2)))]
    assert params_of(runs[0]) == params_of(runs[1])


@pytest.mark.parametrize("row", [None, [1.0], [1.0, "high"], [np.nan, np.nan]])
def test_a_choice_with_an_invalid_row_is_named(row):
    table = {name: own for name, own in (BY_NAME | {"solvent 7": row}).items() if own is not None}
    with pytest.raises(ValueError, match=r'"solvent".*solvent 7'):
        fb.BOLoop(space_with(table))


def test_untried_choices_are_predicted():
    loop = fb.BOLoop(space_with(BY_NAME | {"solvent 0": [TABLE[0, 0], None]}), noisy=False)
    tried, untried = ([{"solvent": name, "heat": 0.5} for name in part] for part in (NAMES[:20], NAMES[20:]))
    for params in tried:
        loop.tell(params, loss(params))
    assert np.corrcoef(loop.predict(untried)[0], list(map(loss, untried)))[0, 1] > 0.8


@pytest.mark.parametrize("strategy", ["auto", "gp", "fit-based"])
def test_a_stored_study_keeps_them(strategy, tmp_path):
    fb.minimize(loss, space_with(BY_NAME), 4, seed=0, strategy=strategy, storage=tmp_path / "s.db")
    resumed = fb.BOLoop.open(tmp_path / "s.db")
    assert resumed.space.dimensions == space_with(BY_NAME)
    assert resumed.run(loss, 14).nfev == 14
    with pytest.raises(ValueError, match="descriptors"):
        fb.BOLoop(space_with(None), storage=tmp_path / "s.db")


@pytest.mark.parametrize(
    "content",
    [
        "name,polarity,boils\nTHF,7.6,66\nDMF,36.7,\nother,1,2\n",
        "no;supplier;solvent;polarity;boils\n1;acme;thf;7,6;66\n2;acme;DMF;36,7;n/a\n",
        "parameter,choice,descriptor,value\nsolvent,THF,a,7.6\nsolvent,THF,b,66\nsolvent,DMF,a,36.7\nbase,THF,a,0\n",
    ],
)
def test_a_file_has_a_row_for_each_choice_or_each_number(content, tmp_path):
    (tmp_path / "d.csv").write_text(content)
    assert read_descriptors(tmp_path / "d.csv", "solvent", ["THF", "DMF"]) == {"THF": [7.6, 66], "DMF": [36.7, None]}
