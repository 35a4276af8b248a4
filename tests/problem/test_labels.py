import pandas as pd
import pytest

import fbmco as fb
from tests.problems import SQUARE

SERIES = pd.Series([1.0, 2.0, 4.0], index=["x", "y", "z"])
TABLE = pd.DataFrame({"level": [1.0, 2.0], "flow": [30.0, 50.0]}, index=[0.3, 0.6])


def squares(target, told, scale=None):
    loop = fb.BOLoop(SQUARE, goals={"m": fb.Match(target, scale)})
    return loop.tell(loop.ask(), {"m": told}).value


@pytest.mark.parametrize(
    "index",
    [
        SERIES.index,
        pd.RangeIndex(3),
        [0.1, 0.2, 0.3],
        pd.date_range("2020-01-01", periods=3),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        pd.CategoricalIndex(["u", "v", "w"]),
    ],
)
def test_a_series_is_paired_by_label(index):
    target = SERIES.set_axis(index)
    assert squares(target, target.iloc[[2, 0, 1]] + 1) == 3
    assert squares(target, target.iloc[[2, 0, 1]].to_frame() + 1) == 3
    assert squares(target, 2 * target, scale=target.iloc[::-1]) == 3


def test_a_table_is_paired_by_label():
    assert squares(TABLE, TABLE.iloc[::-1, ::-1] + 1) == 4
    assert squares(TABLE, TABLE.T + 1) == 4
    assert squares(TABLE.reset_index(drop=True), TABLE.reset_index(drop=True).T + 1) == 4
    assert squares(TABLE, TABLE.assign(time=9).set_axis([0.1 * 3, 0.1 * 6]) + 1) == 4
    assert squares(TABLE, TABLE + [1, 10], scale=pd.Series({"flow": 10, "level": 1})) == 4  # noqa: RUF005
    assert squares(TABLE, TABLE.add([1, 10], axis=0), scale=pd.Series({0.6: 10, 0.3: 1})) == 4


def test_data_without_labels_of_their_own_are_paired_by_position():
    assert squares(SERIES, [1, 2, 5]) == squares(SERIES, pd.Series([1, 2, 5])) == squares([1, 2, 5], SERIES) == 1
    assert squares(pd.Series([1, 2, 5]), SERIES) == 1
    assert squares(SERIES.set_axis([1, 1, 2]), SERIES.set_axis([1, 1, 2]) + 1) == 3


@pytest.mark.parametrize(
    ("target", "told", "words"),
    [
        (SERIES, SERIES.rename({"y": "Y"}), "lacks the target's label 'y'"),
        (SERIES.set_axis([1, 1, 2]), SERIES.set_axis([1, 2, 1]), "repeated"),
        (SERIES.set_axis([2, 0, 1]), pd.Series([1, 2, 4]), "could be meant by position"),
    ],
)
def test_labels_that_do_not_pair_are_refused(target, told, words):
    with pytest.raises(ValueError, match=f"{words}.*to_numpy"):
        squares(target, told)


@pytest.mark.parametrize("dtype", ["Float64", "Int64", object, "category", "Sparse[float]"])
def test_any_kind_of_gap_is_not_measured(dtype):
    column = pd.Series([1, pd.NA if dtype is object else None, 3], dtype=dtype)
    assert squares(column, [2, 9, 3]) == squares(column.tolist(), [2, 9, 3]) == 1
    assert squares(pd.DataFrame({"a": column, "b": [1.0, 2.0, None]}), [[2, 1], [9, 2], [3, 9]]) == 1


def test_a_stored_study_keeps_its_labels_and_gains_those_it_lacked(tmp_path):
    fb.BOLoop(SQUARE, goals={"m": fb.Match(SERIES.to_numpy(), 1)}, storage=(path := tmp_path / "s.db"))
    fb.BOLoop(SQUARE, goals={"m": fb.Match(SERIES)}, storage=path)
    loop = fb.BOLoop.open(path)
    assert loop.tell(loop.ask(), SERIES[::-1]).value == 0
    assert not loop.goals["m"].has_scale
    with pytest.raises(ValueError, match="old order"):
        loop.update_goals({"m": fb.Match(SERIES[::-1])})
    loop.update_goals({"m": fb.Match(SERIES + 1)})
    assert loop.result().value == 3


@pytest.mark.parametrize("scale", [None, 1, 2, [1, 1, 1]])
def test_a_stored_match_has_a_scale_only_if_it_was_given_one(scale, tmp_path):
    fb.BOLoop(SQUARE, goals={"m": fb.Match([1, 2, 4], scale)}, storage=(path := tmp_path / "s.db"))
    assert fb.BOLoop.open(path).goals["m"].has_scale == (scale is not None)


def test_an_earlier_studys_arrays_are_not_rescored_against_a_target_in_another_order():
    earlier = fb.BOLoop(SQUARE, goals={"m": fb.Match(SERIES)})
    for a, told in ((0.1, SERIES), (0.5, SERIES + 1), (0.9, SERIES[::-1].to_numpy())):
        earlier.tell({"a": a, "b": 0.5}, {"m": told})
    loop = fb.BOLoop(SQUARE, goals={"m": fb.Match(SERIES[::-1])}, learn_from=earlier)
    assert loop.ask().params["a"] == 0.1
