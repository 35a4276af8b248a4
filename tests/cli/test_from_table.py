import itertools
import re
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import fbmco as fb
from tests.tables.test_related_columns import read_or_guessed

RESULTS = """Run,Date,Temperature (°C),Catalyst (mol%),Minutes,Solvent,Comments,Yield (%)
1,2026-03-02,60.5,0.01,30,THF,cloudy at first and then it cleared up,41.2
2,2026-03-02,80,0.1,45,DMF,,63
3,2026-03-03,72.5,1,60,thf,,70.5
4,2026-03-04,95,0.03,20,THF,the stirrer stopped for a while,38
5,2026-03-04,66,3,90,MeCN,,55.1
6,2026-03-05,88.5,0.3,75,DMF,,77.9
"""
INIT = 'init s.db --from results.csv --goal "Yield (%):maximize" --seed 0'


@pytest.fixture
def fbmco(command):
    Path("results.csv").write_text(RESULTS, encoding="utf-8")
    return command


def test_from_a_table_to_a_batch_and_a_report(fbmco):
    printed = fbmco(INIT)
    loop = fb.BOLoop.open("s.db")
    assert loop.space.dimensions == {
        "Temperature (°C)": fb.Real(60.5, 95, step=0.1),
        "Catalyst (mol%)": fb.Real(0.01, 3, log=True, step=0.01),
        "Minutes": fb.Integer(20, 90),
        "Solvent": fb.Categorical(["THF", "DMF", "MeCN"]),
    }
    assert all(
        words in printed for words in ('"Run" (row numbers', '"Date" (dates)', "on a log scale", "'thf' was read")
    )
    assert (loop.result().value, loop.trials[3].note) == (77.9, "the stirrer stopped for a while")
    assert not re.search(r"\.\d{3}", fbmco("ask s.db -n 4"))
    fbmco("report s.db page.html")
    assert "predicted Yield (%)" in Path("page.html").read_text(encoding="utf-8")
    python = fb.from_table(pd.read_csv("results.csv"), {"Yield (%)": fb.Maximize()})
    assert python.loop.space.dimensions == loop.space.dimensions


def test_the_same_sheet_exports_proposals_and_imports_results(fbmco):
    pd.read_csv("results.csv").to_excel("results.xlsx", index=False)
    fbmco(INIT.replace("csv", "xlsx"))
    fbmco("ask s.db -n 2")
    fbmco("export s.db results.xlsx")
    sheet = (book := openpyxl.load_workbook("results.xlsx")).active
    assert (sheet.max_row, sheet["B2"].value) == (9, "2026-03-02")
    sheet["H8"] = 81
    book.save("results.xlsx")
    assert "Would complete 1 pending trials and add 0" in fbmco("import s.db results.xlsx --dry-run")
    assert fbmco("best s.db --json")["value"] == 77.9
    fbmco("import s.db results.xlsx")
    assert fbmco("best s.db --json")["number"] == 6


def test_columns_can_be_dropped_and_the_space_edited(fbmco):
    fbmco(f"{INIT} --ignore minutes")
    fbmco("space s.db space.toml")
    path = Path("space.toml")
    path.write_text(path.read_text("utf-8").replace("high = 95.0", "high = 120.5"), "utf-8")
    assert "--overwrite" in fbmco("space s.db space.toml", status=1)
    fbmco("update s.db --space space.toml")
    assert "from 60.5 to 120.5" in fbmco("show s.db")
    assert "Minutes" not in fbmco("show s.db")


def test_a_bad_row_leaves_no_study_and_can_be_skipped(fbmco):
    Path("results.csv").write_text(RESULTS.replace("55.1", "n.d."), encoding="utf-8")
    assert re.search("(?s)Row 6.*n.d..*--skip-odd-rows", fbmco(INIT, status=1))
    assert not Path("s.db").exists()
    assert "Imported 5 rows" in fbmco(f"{INIT} --skip-odd-rows")


@pytest.mark.parametrize(("names", "encoding"), [("вода этанол толуол", "cp1251"), ("水 エタノール トルエン", "cp932")])
def test_another_script_is_read_by_its_encoding_and_a_footnote_is_no_choice(names, encoding, tmp_path):
    rows = "".join(f"{name},{heat},1\n" for name in names.split() for heat in (20, 50))
    (tmp_path / "t.csv").write_text(f"solvent,heat,value\n{rows}* once each\n", encoding=encoding)
    loop = fb.from_table(tmp_path / "t.csv", encoding=encoding).loop
    assert loop.space.dimensions["solvent"].choices == tuple(names.split())


def test_a_table_that_has_every_combination_gets_repeats(fbmco):
    rows = [(*pair, len(str(pair))) for pair in itertools.product(["a", "bb", "cccc"], ["x", "yy"])]
    pd.DataFrame(rows, columns=["base", "salt", "Yield (%)"]).to_csv("results.csv", index=False)
    assert "Every combination has been tried" in fbmco(INIT)
    assert len(fbmco("ask s.db -n 3 --json")) == 3


def test_mixtures_conditions_and_optunas_headings_are_recognised():
    shares = [(0.1, 0.2, 0.7), (0.5, 0.5, 0), (0.3, 0.3, 0.4), (0, 0.9, 0.1), (0.6, 0.1, 0.3), (0.2, 0.2, 0.6)]
    table = pd.DataFrame(shares, columns=["params_a", "params_b", "params_c"])
    table = table.assign(params_kind=["p", "q"] * 3, params_n=[1, None, 5, None, 3, None], duration=[3, 1, 4, 1, 5, 9])
    start = fb.from_table(table.assign(value=range(6), state=["COMPLETE"] * 5 + ["PRUNED"]), direction="maximize")
    space = start.loop.space
    assert space.names == ("a", "b", "c", "kind", "n")
    assert space.constraints == (fb.Linear({"a": 1, "b": 1, "c": 1}, equals=1),)
    assert space.dimensions["n"] == fb.Integer(1, 5, when={"kind": ["p"]})
    assert start.loop.result().value == 4


def test_a_small_table_keeps_its_settings_and_drops_the_rest(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Batch,Operator,Ligand,Substrate,pH,Speed,Additive,Yield,Purity (%),Mass,Observations\n"
        "101,Al,L1,1a,7.0,min,LiCl,41,90,1.2,\n102,Bo,L2,2a,8.0,max,,63,92,1.9,went cloudy\n"
        "103,Al,L3,3a,6.0,low,KI,50,91,1.5,black tar\n104,Bo,L4,1a,7.0,low,,70,92,2.2,\n"
        "105,Al,L5,2a,8.0,low,KI,20,80,0.6,\n106,Al,L6,3a,7.0,low,KI,33,85,1.1,\nMean ± SD,,,,7.2,,,46,88,1.4,\n"
    )
    loop = read_or_guessed(tmp_path / "t.csv", columns={"acidity": "pH"}).loop
    assert loop.space.dimensions == {
        "Ligand": fb.Categorical([f"L{number}" for number in range(1, 7)]),
        "Substrate": fb.Categorical(["1a", "2a", "3a"]),
        "acidity": fb.Real(6, 8, step=0.1),
        "Speed": fb.Categorical(["min", "max", "low"]),
        "Additive": fb.Categorical(["LiCl", "KI", "(blank)"]),
    }
    assert [trial.value for trial in loop.trials] == [41, 63, 50, 70, 20, 33]


def test_a_goal_takes_over_the_results_of_its_name(fbmco):
    fbmco('init s.db --from results.csv --value "Yield (%)" --minimize')
    fbmco("correct s.db 5 78 --set Minutes=70")
    fbmco('update s.db --goal "Yield (%):maximize"')
    best = fbmco("best s.db --json")
    assert (best["metrics"], best["params"]["Minutes"]) == ({"Yield (%)": 78}, 70)
    assert "6 were already there" in fbmco("import s.db results.csv")


def test_every_setting_can_be_changed(fbmco):
    fbmco('init s.db --from results.csv --value "Yield (%)" --minimize')
    assert "Yield (%) 38" in fbmco("best s.db")
    flags = "--seed 5 --noisy --strategy gp --design random --replicate each=2,incumbent=0,final=3 --answer observed"
    fbmco(f"update s.db {flags} --maximize --value Ausbeute")
    assert flags in fbmco("show s.db")
    assert "Ausbeute 77.9" in fbmco("best s.db")
    assert "6 were already there" in fbmco("import s.db results.csv")
    fbmco("update s.db --reset noisy --reset replicate --steps 9")
    assert "--design random --answer observed --steps 9" in fbmco("show s.db")
    fbmco("update s.db --reset steps")
    assert fb.BOLoop.open("s.db").steps is None


@pytest.mark.parametrize(
    "line",
    [
        "ask s.db -n 0",
        "tell s.db 0 5",
        "update s.db --no-noisy --replicate 2",
        "update s.db --maximize",
        "update s.db --steps 5000000",
        "update s.db --cost 0",
        "update s.db --space wider.toml",
        "update s.db --space log.toml",
        "update s.db --guess Minutes=500",
        "update s.db --learn-from gone.db",
        "import s.db other.csv",
        "init t.db --from results.csv",
        "init t.db --from results.csv --goal yeild:max",
        "init t.db",
        "run s.db --budget 9 --trial-timeout 0 -- echo 1",
    ],
)
def test_errors_name_flags_and_not_python_arguments(line, fbmco):
    fbmco(INIT)
    Path("wider.toml").write_text('[new]\ntype = "real"\nlow = 0\nhigh = 1')
    Path("log.toml").write_text('[new]\ntype = "real"\nlow = 0\nhigh = 1\nlog = true')
    Path("other.csv").write_text("T,Yield (%)\n1,2")
    error = re.sub(r'"[^"]*"|/\S+', "", fbmco(line, status=1))
    assert not re.search(r"\w=|\w\(|\w_\w|BOLoop|True|None", error), error
