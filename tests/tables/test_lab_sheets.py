"""Tables as laboratories keep them: no proposal is impossible, and each reading is stated."""

import io
import itertools
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fbmco as fb
from fbmco.errors import InvalidValue
from fbmco.space import sample
from fbmco.tables.dependent_columns import Column, find_dependents
from fbmco.tables.mixtures import Amounts, find_mixtures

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
    start = start_from(table)
    space = start.loop.space
    assert (space.names, mixtures_of(start)) == (("A", "Heat", "B", "C"), [(list("ABC"), 100 * scale)])
    assert (start.report.infeasible, start.loop.result().number) == ([], 6)
    assert f"A + B + C = {100 * scale:g}: this mixture and its total were inferred" in str(start)
    for params in space.decode(sample(space, 20, rng)):
        assert params["A"] + params["B"] + params["C"] == pytest.approx(100 * scale, rel=1e-12)


def test_a_mistyped_row_is_listed_and_does_not_hide_the_mixture():
    start = start_from(blends([*BLENDS[:6], (33, 3, 34)]))
    assert (mixtures_of(start), start.report.infeasible) == ([(list("ABC"), 100)], [6])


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
    assert all(words in printed for words in (*table, "--ignore", "--keep", "--mixture", "--goal"))
    command("space s.db space.toml")
    command("update s.db --space space.toml")
    Path("more.csv").write_text('A,"1,4-dioxane",C,Heat,Yield\n40,30,31,50,99\n40,30,40,50,100\n')
    command("import s.db more.csv")
    assert command("best s.db --json")["value"] == 99
    assert " = 100" not in command("init t.db --from t.csv --goal Yield:max --mixture none")


def test_unrelated_columns_are_seldom_taken_for_related_ones(rng):
    mistakes = 0
    for rows in [6, 8, 12, 20] * 10:
        table = [10.0 * rng.integers(1, levels + 1, rows) for levels in (2, 3, 4, 6, 9)]
        columns = {at: Column(f"x{at}", values.tolist(), True) for at, values in enumerate(table)}
        mixtures = find_mixtures({at: Amounts(values, 1.0) for at, values in enumerate(table)})
        mistakes += bool(mixtures or find_dependents(columns, [], [])[0])
    assert mistakes <= 4


def test_a_column_that_another_determines_is_not_searched():
    table = screen()
    for place, heading in enumerate(["Solvent_SMILES", "bp", "Family"]):
        table.insert(0, heading, [SOLVENTS[name][place] for name in table.Solvent])
    table.insert(5, "Kelvin", table.Heat + 273.15)
    start = start_from(table)
    assert start.loop.space.names == ("Solvent", "Heat")
    assert (start.left_out["Solvent_SMILES"], start.left_out["Kelvin"]) == (
        'follows from "Solvent"',
        'follows from "Heat"',
    )
    assert start_from(table, keep="bp").loop.space.names == ("bp", "Solvent", "Heat")


def test_twins_are_found_without_repeats_and_replicates_are_no_evidence():
    table = pd.DataFrame({"Solvent": list(SOLVENTS), "SMILES": [each[0] for each in SOLVENTS.values()]})
    table = table.assign(Base=["KOH", "DBU", "TEA"], Heat=[20, 80, 45])
    start = start_from(pd.concat([table] * 4).assign(Yield=range(12)))
    assert start.loop.space.names == ("Solvent", "Base", "Heat")
    assert '"Base" follows "Solvent" in these few rows' in str(start)
    table = blends()[["A", "Heat", "Yield"]]
    table.insert(2, "1000/T", (1000 / (table.Heat + 273.15)).round(3))
    assert start_from(table).loop.space.names == ("A", "Heat")


def test_a_mixture_in_two_units_is_one():
    table = blends()
    for name in "CBA":
        table.insert(3, f"{name} grams", table[name] / 5)
    assert start_from(table).loop.space.names == (*"ABC", "Heat")


@pytest.mark.parametrize(
    ("heading", "cells", "is_setting"),
    [
        *(
            (heading, [1, 2, 3, 4, 5] * 2 + [1, 2], False)
            for heading in ("run", "Run No.", "No.", "Blocks", "std.order")
        ),
        *((heading, [1, 1, 0, 1, -1, 1] * 2, False) for heading in ("CenterPt", "PtType", "StdOrder", "Block")),
        ("Pattern", ["+−", "−−", "00", "a0", "++", "−+"] * 2, False),
        ("Pattern", ["grid", "gyroid", "lines"] * 4, True),
        ("Index", [100, 105, 110] * 4, True),
        ("blocks", [2, 4, 8] * 4, True),
    ],
)
def test_the_bookkeeping_of_a_design_is_no_setting(heading, cells, is_setting):
    table = screen()
    table.insert(0, heading, cells)
    assert (heading in start_from(table).loop.space.names) == is_setting


@pytest.mark.parametrize("word", ["PENDING", "tbd", "in progress", "awaiting HPLC", "?", "#DIV/0!", "n/a"])
def test_a_result_that_is_still_to_come_is_none_and_export_fills_it_in(word, tmp_path):
    loop = start_from(screen()).loop
    trial = loop.ask()
    loop.export_table(path := tmp_path / "t.csv")
    table = pd.read_csv(path).astype({"Yield": object}).assign(Operator="Al")
    table.loc[12, "Yield"] = word
    table.to_csv(path, index=False)
    assert (loop.import_table(path).blank, loop.trials[12].state) == ([14], "pending")
    loop.tell(trial, {"Yield": 77})
    loop.export_table(path)
    assert pd.read_csv(path).Yield[12] == 77


def test_a_merged_cell_has_its_value_in_every_row(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    rows = [["Screen"], ["Solvent", "Start", "End", "Yield"], ["THF", 20, 60, 1], [None, 40, None, 2], ["Day two"]]
    for row in [*rows, ["DMF", 30, 50, 3], [None, 25, None, 4]]:
        sheet.append(row)
    for cells in ("A1:D1", "A3:A4", "B4:C4", "A5:D5", "A6:A7", "C6:C7"):
        sheet.merge_cells(cells)
    book.save(path := tmp_path / "t.xlsx")
    loop = start_from(path).loop
    read = [tuple(trial.params.values()) for trial in loop.trials]
    assert read == [("THF", 20, 60), ("THF", 40, 40), ("DMF", 30, 50), ("DMF", 25, 50)]
    loop.ask()
    loop.export_table(path)
    assert (len(openpyxl.load_workbook(path).active.merged_cells.ranges), loop.import_table(path).known) == (6, 4)


def with_xml(path, old, new):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old.encode(), new.encode()))


@pytest.mark.parametrize(
    ("xml", "words"),
    [
        ('<extLst><ext uri="{0}" xmlns:x14="x"><x14:dataValidations count="1"/></ext></extLst>', "drop-down lists"),
        ('<extLst><ext uri="{0}" xmlns:x14="x"><x14:sparklineGroups/></ext></extLst>', "sparklines"),
        ('<protectedRanges><protectedRange sqref="A1" name="mine"/></protectedRanges>', "protectedRanges"),
    ],
)
def test_a_workbook_with_what_cannot_be_kept_is_left_alone(xml, words, tmp_path):
    loop = start_from(screen()).loop
    loop.export_table(path := tmp_path / "t.xlsx")
    with_xml(path, "</worksheet>", f"{xml}</worksheet>")
    before = path.read_bytes()
    with pytest.raises(InvalidValue, match=f"{words}.*could not be kept"):
        loop.export_table(path)
    assert path.read_bytes() == before


def test_an_export_keeps_colours_and_says_what_it_cannot_write(tmp_path):
    loop = start_from(screen()).loop
    loop.export_table(path := tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(path)
    book.active["C2"].font = openpyxl.styles.Font(color="FF0000")
    book.save(path)
    loop.export_table(path)
    book = openpyxl.load_workbook(path)
    assert book.active["C2"].font.color.rgb == "00FF0000"
    book.active["D14"], book.active["M2"] = "=D13+10", "=1+1"
    book.save(path)
    with_xml(path, "<f>1+1</f><v />", "<f>1+1</f><v>2</v>")
    heat = loop.ask().params["Heat"]
    with pytest.warns(UserWarning, match=rf"formulas show no value.*keep their formulas.*D14 \({heat}\)"):
        loop.export_table(path)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_error_of_floats_adds_no_digits(dtype):
    table = pd.DataFrame({"x": (0.1 * np.array([1, 3, 7, 12])).astype(dtype), "Yield": range(4)})
    assert start_from(table).loop.space.dimensions["x"] == fb.Real(0.1, 1.2, step=0.1)


def test_proposals_in_a_given_space_have_the_digits_of_the_table():
    table = pd.DataFrame({"Heat": [20, 35, 50, 42], "pH": [6.5, 7.1, 8, 5.2], "Yield": range(4)})
    loop = start_from(table, space={"Heat": fb.Real(20, 60), "pH": fb.Real(5, 9)}).loop
    for trial in loop.ask_batch(2, rounded=True):
        assert trial.params == {"Heat": round(trial.params["Heat"]), "pH": round(trial.params["pH"], 1)}
