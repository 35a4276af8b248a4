"""What a person has typed is never lost, and never read as something else silently."""

import openpyxl
import pandas as pd
import pytest

import fbmco as fb
from fbmco.errors import InvalidValue
from fbmco.study import read_space
from fbmco.tables import row_matching

OVEN = {"heat": fb.Real(20, 200), "ring": fb.Categorical(["C1CCCCC1", "épeautre"])}


@pytest.fixture
def loop():
    return fb.BOLoop(OVEN, direction="maximize", seed=0)


@pytest.fixture
def import_csv(loop, tmp_path):
    def call(rows, header="heat,ring,value", encoding="utf-8", **options):
        (tmp_path / "t.csv").write_text(f"{header}\n{rows}\n", encoding=encoding)
        return loop.import_table(tmp_path / "t.csv", **options)

    return call


def edited(path, **cells):
    book = openpyxl.load_workbook(path)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return book


def test_an_export_keeps_added_columns_and_sheets(loop, tmp_path):
    loop.ask()
    loop.export_table(path := tmp_path / "t.xlsx")
    book = edited(path, M1="operator", M2="=1+1")
    book.create_sheet("plan")["A1"] = "order more"
    book.save(path)
    loop.tell(0, 7)
    loop.ask()
    loop.export_table(path)
    book = openpyxl.load_workbook(path)
    assert (book["plan"]["A1"].value, book["trials"]["M2"].value) == ("order more", "=1+1")
    assert pd.read_excel(path)[["number", "value"]].fillna(-1).values.tolist() == [[0, 7], [1, -1]]


@pytest.mark.parametrize(("column", "typed"), [("heat", 55.5), ("note", "use the old oven"), ("value", 3)])
def test_an_export_waits_until_edits_are_imported(column, typed, loop, tmp_path):
    loop.ask()
    loop.export_table(path := tmp_path / "t.csv")
    pd.read_csv(path).assign(**{column: typed}).to_csv(path, index=False)
    with pytest.raises(ValueError, match="Import it first"):
        loop.export_table(path)
    loop.import_table(path)
    loop.export_table(path)
    assert pd.read_csv(path)[column][0] == loop.to_dataframe()[column][0] == typed


@pytest.mark.parametrize("own", [{}, {"Number": [4711, 4712], "Study": "Pilot", "Origin": "lab", "Steps": 10}])
def test_an_export_only_adds_to_a_table_of_your_own(own, loop, tmp_path):
    table = pd.DataFrame(own | {"heat": ["50 °C", "60 °C"], "ring": "épeautre", "value": [1, 2]})
    table.to_csv(path := tmp_path / "t.csv", index=False)
    loop.import_table(path)
    for value in (3, 4):
        loop.tell(loop.ask(), value)
        loop.ask()
        loop.export_table(path, pending=True)
    written = pd.read_csv(path)
    assert written[table.columns][:2].values.tolist() == table.values.tolist()
    assert written[list(own)][2:].isna().all(axis=None)
    assert loop.import_table(path).added == 0


def test_a_copied_row_is_a_new_trial_and_a_cancelled_one_is_excluded(loop):
    loop.tell(loop.ask(), 9)
    proposed = loop.ask().params
    table = loop.to_dataframe().iloc[[0, 1, 1]].reset_index(drop=True)
    table.loc[0, "state"] = "cancelled"
    table.loc[1, ["heat", "value"]] = 61, 5
    loop.import_table(table)
    assert [trial.state for trial in loop.trials] == ["excluded", "pending", "done"]
    assert (loop.trials[1].params, loop.trials[2].params["heat"]) == (proposed, 61)


def test_other_units_and_words_among_numbers_are_refused(import_csv):
    import_csv("°C,,%\n50,épeautre,1")
    with pytest.raises(ValueError, match="in K, but it should be in °C"):
        import_csv("K,,%\n350,épeautre,2")
    table = pd.DataFrame({"heat": 50, "ring": "épeautre", "yield": [41, "no"]})
    with pytest.raises(ValueError, match="'no' is not a number"):
        fb.BOLoop(OVEN, goals={"yield": fb.Maximize()}).import_table(table)


def test_a_unit_with_a_space_is_the_same_the_next_time(import_csv):
    import_csv("50,épeautre,5 wt %")
    assert import_csv("50,épeautre,5 wt %").known == 1
    with pytest.raises(ValueError, match="in mg, but it should be in wt %"):
        import_csv("50,épeautre,5 mg")


def test_formulas_without_a_value_are_reported(loop, tmp_path):
    pd.DataFrame({"heat": [50], "ring": "épeautre", "value": "=1+1"}).to_excel(tmp_path / "t.xlsx", index=False)
    assert "open and save it" in str(loop.import_table(tmp_path / "t.xlsx"))


def test_edited_settings_under_an_unknown_heading_are_not_ignored(loop):
    loop.ask()
    table = loop.to_dataframe().assign(heat=99.0, value=1).rename(columns={"heat": "T"})
    with pytest.raises(ValueError, match='no column for the parameter "heat"'):
        loop.import_table(table)
    loop.import_table(table, columns={"heat": "T"})
    assert [trial.params["heat"] for trial in loop.trials] == [99]
    assert loop.import_table(table).known == 1


def test_later_edits_to_an_imported_row_are_applied(loop, import_csv):
    import_csv("50,épeautre,1\n60,épeautre,2")
    report = import_csv("50,épeautre,1,burnt,0.5,\n60,épeautre,2,,,excluded", "heat,ring,value,note,stderr,state")
    first, second = loop.trials
    assert (report.updated, first.note, first.stderr, second.state) == ([2, 3], "burnt", 0.5, "excluded")


def test_a_corrected_result_is_reported_and_quantities_are_not_mixed(loop, import_csv):
    import_csv("50,épeautre,850,3", "heat,ring,yield,cost", value="yield")
    report = import_csv("50,épeautre,85.0,3", "heat,ring,yield,cost")
    assert "exclude(0)" in report.remarks[0]
    with pytest.raises(ValueError, match="another quantity"):
        import_csv("50,épeautre,85.0,3", "heat,ring,yield,cost", value="cost")
    assert (len(loop.trials), loop.label) == (2, "yield")


@pytest.mark.parametrize(("shown", "number_format", "value"), [("85%", "0%", 0.85), ("85 mg", '0" mg"', 85)])
def test_decorated_numbers_read_alike_in_both_formats(shown, number_format, value, loop, import_csv, tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in (["heat", "ring", "value"], [50, "épeautre", value]):
        sheet.append(row)
    sheet["C2"].number_format = number_format
    book.save(path := tmp_path / "t.xlsx")
    loop.import_table(path)
    assert (loop.trials[0].value, import_csv(f"50,épeautre,{shown}").known) == (85, 1)
    edited(path, A3=60, B3="épeautre", C3=40)
    for call in (lambda: loop.import_table(path), lambda: import_csv(f"50,épeautre,{shown}\n60,épeautre,40")):
        with pytest.raises(ValueError, match="another scale"):
            call()


def test_pruned_and_failed_rows_are_no_results(loop, import_csv):
    import_csv(
        "50,épeautre,1,COMPLETE\n60,épeautre,8,PRUNED\n70,épeautre,9,FAIL", "params_heat,params_ring,value,state"
    )
    assert [(trial.state, trial.value) for trial in loop.trials] == [("done", 1), ("failed", None)]


def test_each_assumption_and_suspect_row_is_reported(tmp_path):
    loop = fb.BOLoop(fb.Space(OVEN, [fb.Linear({"heat": 1}, upper=100)]))
    rows = "Heat (°C),ring,value\n°C,,%\n50,c1ccccc1,1\n150,épeautre,2\nAverage,,1.5\n"
    (tmp_path / "t.csv").write_text(rows, encoding="cp1252")
    report = loop.import_table(tmp_path / "t.csv")
    assert (report.added, report.infeasible, report.skipped) == (2, [4], [2, 5])
    for words in (
        "cp1252",
        '"Heat (°C)" was taken for "heat"',
        "'c1ccccc1' was read as 'C1CCCCC1'",
        "units",
        "summary",
    ):
        assert words in str(report)


def test_odd_cells_are_named_and_can_be_skipped(loop, import_csv):
    rows = "50,épeautre,≥90\n60,épeautre,<5\n70,épeautre,n.d.\n80,épeautre,4"
    with pytest.raises(ValueError, match=r"(?s)Row 2.*≥90.*Row 3.*<5.*Row 4.*n\.d\..*skip_odd_rows"):
        import_csv(rows)
    assert (import_csv(rows, skip_odd_rows=True, dry_run=True).added, loop.trials) == (1, [])
    assert import_csv(rows, skip_odd_rows=True).skipped == [2, 3, 4]


def test_replicates_take_a_linear_number_of_comparisons(import_csv, monkeypatch):
    import_csv("\n".join(f"50,épeautre,{value}" for value in range(800)))
    calls = []
    shows = row_matching.shows
    monkeypatch.setattr(row_matching, "shows", lambda *pair: calls.append(pair) or shows(*pair))
    assert import_csv("\n".join(f"50,épeautre,{value}" for value in range(1200))).added == 400
    assert 0 < len(calls) < 20 * 1200


def test_rounded_settings_complete_their_trial(loop, import_csv):
    trial = loop.ask_batch(3)[1]
    heat, ring = trial.params.values()
    assert import_csv(f"{heat:.0f},{ring},5").completed == 1
    assert (trial.value, trial.params["heat"], trial.suggested["heat"]) == (5, round(heat), heat)


def test_rounded_proposals_satisfy_the_constraints_and_converge():
    space = fb.Space(dict.fromkeys("abc", fb.Real(0, 100)), [fb.Linear(dict.fromkeys("abc", 1), equals=100)])
    loop = fb.BOLoop(space, seed=0)
    for _ in range(25):
        params = (trial := loop.ask(rounded=True)).params
        loop.tell(trial, (params["a"] - 33.337) ** 2 + (params["b"] - 12.5) ** 2)
    assert all(value == round(value, 1) for trial in loop.trials[:5] for value in trial.params.values())
    assert all(sum(trial.params.values()) == pytest.approx(100, abs=1e-9) for trial in loop.trials)
    assert loop.result().value < 0.01


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("note", ["a\uffffb\x00", "long " * 28_000], ids=["odd", "long"])
def test_whatever_is_exported_is_imported(suffix, note, loop, tmp_path):
    loop.tell(loop.ask(), 1, note=note)
    if suffix == "xlsx" and len(note) > 32_767:
        with pytest.raises(InvalidValue, match=r"holds 32,767 .*\.csv"):
            loop.export_table(tmp_path / "t.xlsx")
        assert not (tmp_path / "t.xlsx").exists()
        return
    loop.export_table(path := tmp_path / f"t.{suffix}")
    assert (loop.import_table(path).known, loop.trials[0].note) == (1, note)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[Print Speed]\ntype = "real"', r'\["Print Speed"\]'),
        ('[model.lr]\ntype = "real"', '"model.lr": .* is missing'),
        (f'[n]\ntype = "integer"\nlow = 0\nhigh = {"9" * 5000}', "too many digits"),
    ],
    ids=["space", "dot", "digits"],
)
def test_an_invalid_space_file_gets_advice(text, words, tmp_path):
    (tmp_path / "space.toml").write_text(text)
    with pytest.raises(InvalidValue, match=words):
        read_space(tmp_path / "space.toml")
