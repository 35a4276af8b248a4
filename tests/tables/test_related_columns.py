"""Mixtures, and columns that follow from others: no proposal is impossible, and each reading is stated."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fbmco as fb
from fbmco.errors import InvalidValue
from fbmco.space import sample
from fbmco.tables.doubts import DoubtfulColumns

GOAL = {"Yield": fb.Maximize()}
BLENDS = [(50, 20, 30), (10, 60, 30), (25, 25, 50), (70, 15, 15), (35, 45, 20), (15, 10, 75), (33, 33, 34)]
HEAT = [60, 85, 70, 40, 95, 55, 75]
SOLVENTS = {"THF": ("C1CCOC1", 66, "ether"), "PhMe": ("Cc1ccccc1", 111, "arene"), "Et2O": ("CCOCC", 35, "ether")}


def blends(rows=BLENDS):
    return pd.DataFrame(rows, columns=list("ABC")).assign(Heat=HEAT, Yield=[41, 52, 38, 60, 47, 33, 88])


def screen():
    rows = itertools.product(SOLVENTS, [20, 45, 60, 80])
    return pd.DataFrame(rows, columns=["Solvent", "Heat"]).assign(Yield=range(12))


def start_from(table, **options):
    return fb.from_table(table, GOAL, **options)


def as_guessed(table):
    """Start as the question suggests, which there must be."""
    with pytest.raises(DoubtfulColumns) as caught:
        start_from(table)
    return start_from(table, **caught.value.guess)


def read_or_guessed(table, **options):
    try:
        return start_from(table, **options)
    except DoubtfulColumns as doubt:
        return start_from(table, **options, **doubt.guess)


def mixtures_of(start):
    return [(list(constraint.weights), constraint.equals) for constraint in start.loop.space.constraints]


@pytest.mark.parametrize(
    ("scale", "misses"),
    [
        (1, [0.07, 0.03, -0.04, 0.11, -0.02, 0.05, 0.4]),
        (1, [0.07, 0.05, 0.06, 0.09, 0.04, 0.05, 0.08]),
        (1, [0, 0, 0, 0, 0, 0, -1]),
        (1, [0, 0, 0, 0, 0, 0, 2.5]),
        (0.01, [0, 1, 0, 0, -1, 0, -1]),
        (0.25, [0.2, -0.4, 0.4, 0, 0.8, -0.2, 0.6]),
    ],
)
def test_a_total_that_is_a_little_off_changes_neither_the_columns_nor_the_answer(scale, misses, rng):
    amounts = np.array(BLENDS) + np.c_[np.zeros((7, 2)), misses]
    table = blends((amounts * scale).round(4))[["A", "Heat", "B", "C", "Yield"]]
    table.insert(4, "Total", table[list("ABC")].sum(axis=1))
    start = as_guessed(table) if table.Total.nunique() > 1 else start_from(table)
    space = start.loop.space
    assert (space.names, mixtures_of(start)) == (("A", "Heat", "B", "C"), [(list("ABC"), 100 * scale)])
    assert (start.report.infeasible, start.loop.result().number) == ([], 6)
    assert f"A + B + C = {100 * scale:g}: this mixture and its total were inferred" in str(start)
    for params in space.decode(sample(space, 20, rng)):
        assert params["A"] + params["B"] + params["C"] == pytest.approx(100 * scale, rel=1e-12)


def test_a_mistyped_row_is_listed_and_does_not_hide_the_mixture():
    start = start_from(blends([*BLENDS[:6], (33, 3, 34)]))
    assert (mixtures_of(start), start.report.infeasible) == ([(list("ABC"), 100)], [6])


def test_ingredients_that_are_often_absent_make_one_mixture(rng):
    pairs = list(itertools.combinations(range(6), 2))[:12]
    amounts = np.array([np.isin(range(6), pair) * rng.normal(50, 0.03, 6) for pair in pairs]).round(2)
    table = pd.DataFrame(amounts, columns=list("ABCDEF")).assign(Yield=range(12))
    assert mixtures_of(start_from(table)) == [(list("ABCDEF"), 100)]
    rare = blends([(0, 50, 50.1), (0, 75, 25), (0, 24.9, 75), (0, 100, 0), (0, 60, 40), (0, 10, 90.1), (25, 25, 50)])
    assert mixtures_of(start_from(rare)) == [(list("ABC"), 100)]


def test_one_of_several_flags_is_set_at_a_time():
    table = pd.get_dummies(screen(), dtype=int)
    assert mixtures_of(as_guessed(table)) == [([f"Solvent_{name}" for name in sorted(SOLVENTS)], 1)]


def test_a_trace_is_a_part_and_two_mixtures_stay_apart():
    trace = np.array([0.5, 0.1, 0.9, 0.3, 0.7, 0.2, 0.6])
    table = blends().assign(C=lambda t: t.C - trace + [0.02, -0.01, 0, 0.03, -0.02, 0.01, 0], D=trace)
    table = table.assign(E=[0.2, 0.5, 0.9, 0.4, 0.1, 0.7, 0.3], F=lambda t: 1 - t.E)
    assert mixtures_of(start_from(table[[*"ABCDEF", "Yield"]])) == [(list("ABCD"), 100), (list("EF"), 1)]


def test_an_ingredient_without_an_amount_is_absent():
    start = start_from(
        blends([(50, 50, None), (40, 60, None), (25, 25, 50), (85, 15, None), (55, 45, None), *BLENDS[5:]])
    )
    assert (mixtures_of(start), start.loop.trials[0].params["C"]) == ([(list("ABC"), 100)], 0)
    assert "was read as 0: row 0, 1, 3, 4" in str(start)


def test_weighing_does_not_make_a_part_of_a_grid_look_like_a_result(rng):
    rows = [(*blend, *rest) for blend in BLENDS[:4] for rest in itertools.product([20, 50], ["air", "argon"])]
    table = pd.DataFrame(rows, columns=[*"ABC", "Heat", "Gas"]).assign(Yield=range(16))
    table["A"] += np.arange(16) / 100
    assert mixtures_of(start_from(table)) == [(list("ABC"), 100)]


@pytest.mark.parametrize("mixture", [["A", "B", "C"], "a, b, c", "A,B,C=100", {("A", "B", "C"): 100}])
def test_a_mixture_can_be_named(mixture):
    start = start_from(blends()[:2], mixture=mixture)
    assert mixtures_of(start) == [(list("ABC"), 100)]
    assert ("total was inferred" in str(start)) == ("100" not in str(mixture))


@pytest.mark.parametrize(
    ("mixture", "words"),
    [
        ("A,B,D", 'no column "D"'),
        ("A,A", "two or more different"),
        ("A,Heat", "no common total"),
        ("A,B,C=1", "cannot total 1,"),
        ("A,Yield", "is a result"),
        ("A,Gas", "has no numbers"),
        ({"A,B": "all"}, "finite number"),
        (3, "must be like"),
    ],
)
def test_a_wrong_mixture_is_refused_and_leaves_no_study(mixture, words, tmp_path):
    with pytest.raises(InvalidValue, match=words):
        start_from(blends().assign(Gas="air"), mixture=mixture, storage=tmp_path / "s.db")
    assert not (tmp_path / "s.db").exists()


def test_init_shows_every_column_and_later_results_may_be_weighed(command):
    table = blends().rename(columns={"B": "1,4-dioxane"}).assign(Run=range(7), Notes="fine")
    table.to_csv("t.csv", index=False)
    printed = command("init s.db --from t.csv --goal Yield:max --mixture A,1,4-dioxane,C=100")
    assert all(words in printed for words in (*table, "--parameters", "--mixture", "--goal"))
    command("space s.db space.toml")
    command("update s.db --space space.toml")
    Path("more.csv").write_text('A,"1,4-dioxane",C,Heat,Yield\n40,30,31,50,99\n40,30,40,50,100\n')
    command("import s.db more.csv")
    assert command("best s.db --json")["value"] == 99
    assert " = 100" not in command("init t.db --from t.csv --goal Yield:max --mixture none")


def test_unrelated_columns_are_seldom_taken_for_related_ones(rng):
    mistakes = 0
    for rows in [6, 8, 12, 20] * 10:
        table = pd.DataFrame({f"x{levels}": 10.0 * rng.integers(1, levels + 1, rows) for levels in (2, 3, 4, 6, 9)})
        try:
            mistakes += bool(mixtures_of(start_from(table.assign(Yield=rng.normal(size=rows)))))
        except DoubtfulColumns:
            mistakes += 1
    assert mistakes <= 4


def test_a_column_that_another_determines_is_not_searched():
    table = screen()
    for place, heading in enumerate(["Solvent_SMILES", "bp", "Family"]):
        table.insert(0, heading, [SOLVENTS[name][place] for name in table.Solvent])
    table.insert(5, "Kelvin", table.Heat + 273.15)
    with pytest.raises(DoubtfulColumns, match='"Kelvin" follows from "Heat"'):
        start_from(table)
    assert as_guessed(table).loop.space.names == ("Solvent", "Heat")
    assert start_from(table, parameters=["bp", "Heat"]).loop.space.names == ("bp", "Heat")


def test_twins_are_found_without_repeats_and_replicates_are_no_evidence():
    table = pd.DataFrame({"Solvent": list(SOLVENTS), "SMILES": [each[0] for each in SOLVENTS.values()]})
    table = table.assign(Base=["KOH", "DBU", "TEA"], Heat=[20, 80, 45])
    start = as_guessed(pd.concat([table] * 4).assign(Yield=range(12)))
    assert start.loop.space.names == ("Solvent", "Base", "Heat")
    table = blends()[["A", "Heat", "Yield"]]
    table.insert(2, "1000/T", (1000 / (table.Heat + 273.15)).round(3))
    assert as_guessed(table).loop.space.names == ("A", "Heat")


@pytest.mark.parametrize(
    ("heading", "formula"),
    [
        ("Total", lambda t: t.A + t.Heat),
        ("Total", lambda t: (t.A + t.B + t.Heat)[:5]),
        ("A/B", lambda t: (t.A / t.B).round(2)),
        ("Dose", lambda t: (0.37 * t.B * t.Heat).round()),
    ],
)
def test_a_sum_a_ratio_or_a_product_is_not_searched(heading, formula):
    table = blends().drop(columns="C")
    table.insert(3, heading, formula(table))
    assert as_guessed(table).loop.space.names == ("A", "B", "Heat")


def test_a_generated_factor_is_a_setting_and_a_short_ramp_is_asked_about():
    table = pd.DataFrame(itertools.product([1, 2], [1, 2], [5, 9]), columns=list("ABC"))
    table = table.assign(D=np.where(table.A == table.B, 4, 2), Yield=range(8))
    assert start_from(table).loop.space.names == tuple("ABCD")
    with pytest.raises(DoubtfulColumns, match='"Time" follows from "Heat"'):
        start_from(pd.DataFrame({"Heat": [20, 30, 40, 50], "Time": [1, 2, 4, 5], "Yield": range(4)}))


def test_of_two_spellings_the_plain_one_stays():
    table = pd.DataFrame({"x1": [-1, 1, 0] * 2, "SMILES": ["c1ccccc1"] * 3 + ["C1CCCCC1"] * 3})
    table = table.assign(Heat=40 + 10 * table.x1, Solvent=["benzene"] * 3 + ["cyclohexane"] * 3)
    start = as_guessed(table.assign(Short=["PhH"] * 3 + ["CyH"] * 3, Yield=range(6)))
    assert start.loop.space.names == ("Heat", "Solvent")
    assert "differ only by case" not in str(start)


def test_a_label_for_an_interval_is_not_searched():
    table = pd.DataFrame({"Heat": [20, 85, 31, 70, 44, 95, 52, 66, 38, 77, 25, 90]})
    table = table.assign(Regime=np.where(table.Heat > 60, "reflux", "mild"), Yield=range(12))
    assert as_guessed(table).loop.space.names == ("Heat",)


def test_a_mixture_in_two_units_is_one():
    table = blends()
    for name in "CBA":
        table.insert(3, f"{name} grams", table[name] / 5)
    assert as_guessed(table).loop.space.names == (*"ABC", "Heat")
