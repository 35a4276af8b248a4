import csv
import random
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import fbmco as fb
from fbmco.tables import reading
from fbmco.tables.text_files import decode
from tests.problems import MIXED, mixed, params_of

LAB = {"heat": fb.Real(20, 2000), "runs": fb.Integer(1, 9), "flour": fb.Categorical(["épeautre", "пшеница", "rye"])}
CLEAN = "heat,runs,flour,value\n180.5,2,épeautre,-0.25\n1200,3,rye,7\n"
ROWS = [({"heat": 180.5, "runs": 2, "flour": "épeautre"}, -0.25), ({"heat": 1200.0, "runs": 3, "flour": "rye"}, 7.0)]


def imported(tmp_path, content, loop=None, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    loop = loop or fb.BOLoop(LAB)
    return loop, loop.import_table(tmp_path / "t.csv", **options)


def results(loop):
    return [(trial.params, trial.value) for trial in loop.trials]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        "sep=;\n" + CLEAN.replace(",", ";").replace("1200", "1\xa0200"),
        "Oven trials, week 3\n\n" + CLEAN.replace("\n", "\n,,,\n\n"),
        CLEAN.replace("1200", '"1,200"').replace("-", "−").replace(",3,", ",3.0,"),
        ' Value , who,FLOUR,Heat , runs\n-2.5E-01,"a, b" , E\u0301PEAUTRE ,180.5,2\n+7,,Rye,1200,3,\n',
    ],
)
def test_files_as_people_save_them_read_like_clean_ones(content, tmp_path):
    assert results(imported(tmp_path, content)[0]) == ROWS


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_western_text_is_read_as_it_was_saved(encoding):
    rng = random.Random(0)
    words = ["T (°C)", "V (µL)", "°", "µ", "Température", "Größe", "Año", "m²", "€", "Smør", "“good”", "Yield"]
    for _ in range(100):
        cells = [rng.choice([*rng.sample(words, 2), "1.5", "20°", "7", "-0.25"]) for _ in range(rng.choice([2, 9, 99]))]
        text = "plain,number\r\n" * rng.choice([1, 1, 1, 20_000]) + "\r\n".join(f"{cell},1" for cell in cells)
        assert decode(text.encode(encoding), Path("t.csv")).text == text


@pytest.mark.parametrize(
    ("choice", "encoding"), [("пшеница", "cp1251"), ("エタノール", "cp932"), ("épeautre", "utf-8")]
)
def test_text_that_would_be_garbled_is_refused(choice, encoding, tmp_path):
    content = b"week \xff\n" + f"heat,runs,flour,value\n50,1,{choice},1".encode(encoding)
    with pytest.raises(ValueError, match="Save it as UTF-8, or give its `encoding=`"):
        imported(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN + "hot,1,rye,3", 'Row 4: in column "heat", .hot. is not a number'),
        (CLEAN + "50,1.5,rye,3", 'Row 4: in column "runs".*whole'),
        (CLEAN + "50,1,ryes,3", "Row 4.*flour.*Did you mean 'rye'"),
        (CLEAN + "50,,rye,3", 'Row 4.*"runs" is missing'),
        (CLEAN + "50,1,rye,3,5", "Row 4.*more cells"),
        (CLEAN + '50,1,"rye,3\n60,1,rye,4', "line 4.*quotation"),
        ("heat;runs;flour;value\n1.200;1;rye;3", "could be 1.2 or 1200"),
        (CLEAN.replace("value", "yield"), "no column \"value\".*'yield'"),
        (CLEAN.replace("runs", "rounds"), 'parameter "runs"'),
        (CLEAN.replace("value", "value,value"), "2 columns"),
        ("", "no header"),
        (b"PK\x03\x04broken", "not a readable workbook"),
    ],
)
def test_an_error_is_named_and_nothing_is_imported(content, words, tmp_path):
    loop = fb.BOLoop(LAB, storage=tmp_path / "s.db")
    with pytest.raises(ValueError, match=words):
        imported(tmp_path, content, loop)
    assert loop.trials == []


def test_options_resolve_an_ambiguous_file(tmp_path):
    loop, _ = imported(tmp_path, "heat;runs;flour;Yield\n1.200;1;rye;3", value="yield", decimal=",")
    assert results(loop) == [({"heat": 1200.0, "runs": 1, "flour": "rye"}, 3.0)]


def test_blanks_and_ranges_are_reported_and_replicates_kept_once(tmp_path):
    content = CLEAN + "1200,3,rye,7\n50,1,rye,\n5,1,rye,2\n60,1,rye,failed\n"
    loop, report = imported(tmp_path, content)
    assert (report.added, report.blank, report.out_of_range, loop.trials[-1].state) == (5, [5], [6], "failed")
    loop.correct(0, 0.25), loop.exclude(1)
    assert vars(imported(tmp_path, content, loop)[1]).items() >= {"added": 0, "completed": 0, "known": 5}.items()


def test_the_export_fill_in_import_cycle(tmp_path):
    loop, path = fb.BOLoop(MIXED, seed=0, storage=tmp_path / "s.db"), tmp_path / "today.csv"
    loop.run(mixed, 2)
    asked = [trial.params for trial in loop.ask_batch(3)]
    assert loop.export_table(path, pending=True) == 3
    sheet = pd.read_csv(path)
    sheet["value"], sheet.loc[1, "depth"] = [1.5, 2.5, None], 99
    sheet.to_csv(path, sep=";", decimal=",", float_format="%.9g", index=False, encoding="cp1252")
    with pytest.raises(ValueError, match="Import it first"):
        loop.export_table(path, pending=True)
    report = loop.import_table(path)
    assert (report.completed, report.added, report.blank, report.out_of_range) == (2, 0, [4], [3])
    assert results(loop)[2:] == [(asked[0], 1.5), (asked[1] | {"depth": 99}, 2.5), (asked[2], None)]
    assert loop.import_table(path).known == 2
    with pytest.raises(ValueError, match="trial 2 is already done"):
        loop.import_table(sheet.assign(value=[9, 2.5, 1]))
    assert loop.export_table(path) == 5


def test_another_studys_numbers_do_not_claim_our_trials():
    ours, theirs = fb.BOLoop(MIXED, seed=0), fb.BOLoop(MIXED, seed=1)
    waiting, result = ours.ask(), theirs.run(mixed, 2)
    assert ours.import_table(theirs.to_dataframe()).added == ours.import_table(result.to_dataframe()).known == 2
    assert waiting.state == "pending"


TEXTS = [
    "=1+1",
    "+cmd|' /C calc'!A0",
    "-x",
    "@SUM(A1)",
    "'=quoted",
    "'",
    "-1",
    'a,"b";c',
    "_x0041_",
    "naïve 日本",
    "NA",
]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "frame"])
@pytest.mark.parametrize("choices", [TEXTS, [None, True, 1, 1.0, "1", "None", (1, 2), "", " a", "a", "\t=1\n\x07"]])
def test_whatever_is_exported_comes_back_unchanged(suffix, choices, tmp_path):
    space = {
        "=c": fb.Categorical(choices),
        "value": fb.Real(-1e-9, 1e-9),
        "n": fb.Integer(-9, 9, when={"=c": [choices[0]]}),
    }
    source, copy, rng = fb.BOLoop(space), fb.BOLoop(space), random.Random(0)
    for choice, note in zip(choices, TEXTS, strict=True):
        source.tell({"=c": choice, "value": round(rng.uniform(-1e-9, 1e-9), 20), "n": -3}, -1.25, stderr=0.5, note=note)
    source.fail({"=c": choices[1], "value": 0}, "=HYPERLINK(1)\nsecond line")
    table = source.to_dataframe() if suffix == "frame" else tmp_path / f"t.{suffix}"
    if suffix != "frame":
        source.export_table(table)
    copy.import_table(table)
    assert repr(params_of(copy)) == repr(params_of(source))
    assert copy.trials == source.trials
    assert source.import_table(table).known == 12
    if suffix == "csv":
        with table.open(encoding="utf-8-sig", newline="") as file:
            risky = [cell for row in csv.reader(file) for cell in row if cell.startswith(tuple("=+-@\t"))]
        assert all(float(cell) < 0 for cell in risky)
    if suffix == "xlsx":
        assert all(cell.data_type != "f" for row in openpyxl.load_workbook(table).active for cell in row)


def test_the_sheet_with_the_trials_is_found(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for title in ("week 1", "week 2"):
        sheet = book.create_sheet(title)
        for row in (["Trials"], [], [None, "Heat", "runs", "flour", "value"], [None, 180.5, 2, "épeautre", "-0,25"]):
            sheet.append(row)
        book.save(tmp_path / f"{title}.xlsx")
    loop = fb.BOLoop(LAB)
    loop.import_table(tmp_path / "week 1.xlsx")
    assert results(loop) == ROWS[:1]
    with pytest.raises(ValueError, match="Choose the sheet"):
        loop.import_table(tmp_path / "week 2.xlsx")
    assert loop.import_table(tmp_path / "week 2.xlsx", sheet="week 2").known == 1


def test_tables_past_the_limits_are_refused(tmp_path):
    with pytest.raises(ValueError, match="limit of 200,000 rows"):
        imported(tmp_path, CLEAN + "50,1,rye,1\n" * 201_000)
    with pytest.raises(ValueError, match="limit of 16,384 columns"):
        imported(tmp_path, "a," * 5_000_000)
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(reading.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        fb.BOLoop(LAB).import_table(tmp_path / "big.csv")


def test_an_export_cannot_replace_the_study(tmp_path):
    with pytest.raises(ValueError, match="must end in"):
        fb.BOLoop(LAB, storage=tmp_path / "s.db").export_table(tmp_path / "s.db")


@pytest.mark.parametrize("content", [CLEAN.replace("value", "yield"), CLEAN + '1,1,"rye', "my shopping list"])
def test_an_export_keeps_a_file_that_it_cannot_read(content, tmp_path):
    (path := tmp_path / "t.csv").write_text(content, encoding="utf-8")
    with pytest.raises(ValueError, match="overwrite"):
        fb.BOLoop(LAB).export_table(path)
    assert fb.BOLoop(LAB).export_table(path, overwrite=True) == 0


def test_other_columns_points_do_not_override_a_decimal_comma(tmp_path):
    assert imported(tmp_path, "heat;runs;flour;value\n180.53;2;rye;1,250")[0].trials[0].value == 1.25


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("Number,Temperature,Rounds,Grain,value\n0,20,7,rye,0.5", 'parameter "heat"'),
        ("number,state,value\n0,failed,0", "marked as failed"),
        ("number,heat,value,study\n0,30,1,NAME\n0,30,2,NAME", "already done"),
    ],
)
def test_rows_that_only_seem_to_fit_a_trial_are_refused(content, words, tmp_path):
    loop = fb.BOLoop(LAB, seed=0)
    loop.ask()
    with pytest.raises(ValueError, match=words):
        imported(tmp_path, content.replace("NAME", loop._study.name), loop)
    assert imported(tmp_path, "number,value\n0,1", loop)[1].completed == 1


def test_an_export_still_reads_after_a_choice_is_removed(tmp_path):
    loop, _ = imported(tmp_path, CLEAN)
    loop.update_space({**LAB, "flour": fb.Categorical(["rye"])})
    loop.export_table(tmp_path / "out.csv")
    assert loop.import_table(tmp_path / "out.csv").known == 2


def test_the_report_says_why_each_row_is_not_feasible(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a,y,cost\n0.1,1,9\n0.2,2,\n0.3,failed,\n0.9,3,1\n0.4,4,1\n")
    space = fb.Space({"a": fb.Real(0, 1)}, [fb.Linear({"a": 1}, upper=0.5)])
    report = fb.BOLoop(space, goals={"y": fb.Minimize(), "cost": fb.Limit(upper=5)}).import_table(path)
    reasons = {'"cost" is above 5': [2], '"cost" is not measured yet': [3], "the settings break a constraint": [5]}
    assert (report.why_infeasible, report.infeasible) == (reasons, [2, 3, 5])
    assert 'as "cost" is above 5: row 2.' in str(report)
