"""Tables as laboratories keep them: bookkeeping, results to come, merged cells and digits."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fbmco as fb
from fbmco.errors import InvalidValue
from fbmco.tables.column_types import mean_as_typed
from tests.tables.test_related_columns import read_or_guessed, screen, start_from


@pytest.mark.parametrize(
    ("heading", "cells", "is_setting"),
    [
        *(
            (heading, [1, 2, 3, 4, 5] * 2 + [1, 2], False)
            for heading in ("run", "Run No.", "No.", "Blocks", "std.order", "Std", "Batch", "S.No.", "Flask")
        ),
        *((heading, [1, 1, 0, 1, -1, 1] * 2, False) for heading in ("CenterPt", "PtType", "StdOrder", "Block")),
        ("Pattern", ["+−", "−−", "00", "a0", "++", "−+"] * 2, False),
        ("Pattern", ["grid", "gyroid", "lines"] * 4, True),
        ("Index", [100, 105, 110] * 4, True),
        ("Batch", [16, 32, 64] * 4, True),
        ("blocks", [2, 4, 8] * 4, True),
    ],
)
def test_the_bookkeeping_of_a_design_is_no_setting(heading, cells, is_setting):
    table = screen()
    table.insert(0, heading, cells)
    assert (heading in read_or_guessed(table).loop.space.names) == is_setting


@pytest.mark.parametrize(
    "word", ["PENDING", "tbd", "in progress", "awaiting HPLC", "queued (day 2)", "?", "*", ".", "#DIV/0!", "n/a"]
)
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


def test_a_header_with_merged_cells_keeps_every_column(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    rows = [["Solvent", "Conditions", None, "Volume", "Yield"], [None, "Heat", "Time", "mL"]]
    for row in [*rows, ["THF", 20, 3, 5, 1], ["DMF", 40, 1, 2, 2], ["THF", 60, 2, 9, 3]]:
        sheet.append(row)
    for cells in ("A1:A2", "B1:C1", "E1:E2"):
        sheet.merge_cells(cells)
    book.save(path := tmp_path / "t.xlsx")
    loop = start_from(path).loop
    assert loop.trials[0].params == {"Solvent": "THF", "Heat": 20, "Time": 3, "Volume (mL)": 5}
    heat = loop.ask().params["Heat"]
    loop.export_table(path)
    assert (openpyxl.load_workbook(path).active["B6"].value, loop.import_table(path).known) == (heat, 3)


@pytest.mark.parametrize("filled", [2, 3])
def test_merged_cells_that_were_saved_as_csv_get_a_remark(filled):
    table = screen()
    table.loc[table.index % 4 >= filled, "Solvent"] = None
    assert "If they mean the value above, fill them in" in str(read_or_guessed(table))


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


def test_a_mean_of_replicates_has_the_digits_of_the_table():
    table = pd.DataFrame({"Heat": [20, 40, 60] * 7, "Yield": [10.1, 20.2, 70.3] * 6 + [11.0, 19.1, 71.4]})
    assert "Yield 70.5 (the mean of 7)" in start_from(table, noisy=True).loop.result().remarks[-1]
    assert mean_as_typed([1.0, 0.0, 0.0, 1.0, 1.0, 1.0]) == 0.7


def test_points_in_a_workbook_with_decimal_commas_are_not_guessed(tmp_path):
    table = pd.DataFrame({"Speed": ["1.200", "900", "2.400"], "Yield": ["41,5", "52,25", "38,1"]})
    table.to_excel(path := tmp_path / "t.xlsx", index=False)
    with pytest.raises(InvalidValue, match=r"'1\.200' could be 1\.2 or 1200"):
        start_from(path)
    assert start_from(path, decimal=",").loop.trials[0].params == {"Speed": 1200}
