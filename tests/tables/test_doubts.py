"""A table's columns are read rightly, or asked about, and a file is never damaged."""

import json
import pickle
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fbmco as fb
from benchmarks import sheets
from fbmco.errors import InvalidValue
from fbmco.space import sample
from fbmco.study import read_candidates
from fbmco.tables.doubts import DoubtfulColumns
from tests.tables.test_lab_sheets import with_xml
from tests.tables.test_related_columns import blends, read_or_guessed, screen, start_from


@pytest.fixture
def campaign(rng):
    plate = np.arange(24) // 8
    return pd.DataFrame(
        {
            "rxn_id": rng.choice(9000, 24, replace=False),
            "Plate": [f"P{n + 1}" for n in plate],
            "T, °C": np.array([60, 100, 80])[plate],
            "Conc (M)": rng.choice([0.057, 0.1, 0.153], 24),
            "priority": rng.integers(1, 4, 24),
            "area%": rng.uniform(0, 90, 24).round(1),
            "Yield": rng.uniform(0, 90, 24).round(1),
        }
    )


def test_a_doubtful_table_creates_nothing_and_gives_a_command_to_paste(campaign, command):
    campaign.to_csv("my runs.csv", index=False)
    error = command("init s.db --from 'my runs.csv' --goal Yield:maximize", status=1)
    assert all(f'"{heading}"' in error for heading in ("Plate", "priority", "area%"))
    assert not Path("s.db").exists()
    printed = command("", *shlex.split(error.splitlines()[-1])[1:])
    assert fb.BOLoop.open("s.db").space.names == ("T, °C", "Conc (M)")
    assert "--levels" in printed


def test_named_parameters_are_searched_and_levels_are_kept_to(campaign):
    loop = start_from(campaign, parameters=["priority", "Conc (M)"], levels="Conc (M)").loop
    assert loop.space.names == ("Conc (M)", "priority")
    assert {trial.params["Conc (M)"] for trial in loop.ask_batch(5)} <= {0.057, 0.1, 0.153}


@pytest.mark.parametrize(("parameters", "words"), [("Conk (M)", "Conc"), ("Yield", "is a result")])
def test_a_wrong_parameter_is_refused(campaign, parameters, words):
    with pytest.raises(InvalidValue, match=words):
        start_from(campaign, parameters=parameters)


def test_a_pinned_speed_and_an_option_that_is_often_blank_are_settings(rng):
    is_static = rng.permutation(60) < 20
    table = pd.DataFrame(
        {
            "mode": np.where(is_static, "static", "stirred"),
            "speed": np.where(is_static, 0, rng.permutation(60) * 10 + 100),
            "degas": np.where(rng.permutation(60) < 29, "on", None),
            "Yield": rng.normal(size=60),
        }
    )
    space = read_or_guessed(table).loop.space
    assert space.names == ("mode", "speed", "degas")
    assert all(("speed" in each) == (each["mode"] == "stirred") for each in space.decode(sample(space, 20, rng)))


@pytest.mark.parametrize("kind", [sheets.identifiers, sheets.plates, sheets.dates, sheets.descriptors, sheets.mixtures])
def test_no_generated_table_is_misread(kind):
    assert {sheets.verdict(sheets.generated(seed, [kind])) for seed in range(8)}.isdisjoint({"misread", "refused"})


def test_a_doubt_can_be_pickled(campaign):
    with pytest.raises(DoubtfulColumns, match=r"parameters=\['T, °C', 'Conc \(M\)'\]") as caught:
        start_from(campaign)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("column", ["Yield", "Heat"])
def test_a_corrected_row_without_a_number_never_counts_twice(column, tmp_path):
    table = screen()
    table.loc[5, column] = 520
    loop = start_from(table, parameters=["Solvent", "Heat"]).loop
    table.loc[5, column] = 52
    with pytest.raises(InvalidValue, match=r"corrected row.*exclude\(5\)"):
        loop.import_table(table)
    table.to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(InvalidValue, match="that the study lacks"):
        loop.export_table(path)
    loop.exclude(5, "mistyped")
    assert (loop.import_table(table).added, loop.import_table(table).added) == (1, 0)


def test_a_workbook_whose_results_are_formulas_is_left_alone(command):
    screen().to_excel("t.xlsx", index=False)
    with_xml(path := Path("t.xlsx"), "<v>11</v>", "<f>5+6</f><v>11</v>")
    before = path.read_bytes()
    command("init s.db --from t.xlsx --goal Yield:maximize")
    command("ask s.db")
    assert "--pending" in command("export s.db t.xlsx", status=1)
    assert path.read_bytes() == before


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_arrays_are_exported_whole(suffix, tmp_path):
    target = np.linspace(0, 1, 201)
    loop = fb.BOLoop(fb.Space({"a": fb.Real(0, 1)}), goals={"signal": fb.Match(target)})
    loop.tell(loop.ask(), {"signal": target / 3, "spectrum": np.array([[1.5, 2], [3, 4]])})
    loop.export_table(path := tmp_path / f"t.{suffix}")
    row = (pd.read_csv if suffix == "csv" else pd.read_excel)(path).iloc[0]
    assert (row["signal[200]"], json.loads(row["spectrum[]"])) == (pytest.approx(1 / 3), [[1.5, 2], [3, 4]])
    assert loop.import_table(path).known == 1
    assert loop.export_table(path) == 1


@pytest.mark.filterwarnings("default:.*skipped as a summary")
def test_catalogue_codes_stay_as_typed(command):
    Path("c.csv").write_text("Code,Heat\n00417,20\n1001.10,30\n1001.1,40\nMean,30\n")
    command("init s.db --candidates c.csv")
    assert {each["params"]["Code"] for each in command("ask s.db -n 3 --json")} == {"00417", "1001.10", "1001.1"}
    book = openpyxl.Workbook()
    for row in [("Code", "Heat"), (417, 20), (9, 30)]:
        book.active.append(row)
    for cell in book.active["A"][1:]:
        cell.number_format = "00000"
    book.save("c.xlsx")
    command("init t.db --candidates c.xlsx")
    assert {each["params"]["Code"] for each in command("ask t.db -n 2 --json")} == {"00417", "00009"}


def test_the_data_of_a_match_are_read_as_any_other_table(command):
    Path("space.toml").write_text('[k]\ntype = "real"\nlow = 0\nhigh = 1\n')
    Path("d.csv").write_text("Decay of 3 May\n\ntime;signal\ns;mV\n1;1,250\n2;1,125\nMean;1,188\nSD;0,088\n")
    command("init s.db --space space.toml --goal signal:match=d.csv[signal] --decimal ,")
    assert np.asarray(fb.BOLoop.open("s.db").goals["signal"].target).tolist() == [1.25, 1.125]


def test_candidates_are_spelled_as_results_are():
    table = pd.DataFrame({"Solvent": ["THF", "thf", "THF", "Co", "CO"], "Heat": [20, 30, 50, 20, 20]})
    assert set(read_candidates(table).dimensions["Solvent"].choices) == {"THF", "Co", "CO"}


def test_levels_do_not_undo_a_mixture():
    with pytest.raises(InvalidValue, match="part of a mixture"):
        start_from(blends(), levels="A")


@pytest.mark.parametrize(
    ("heading", "levels"),
    [("Time", ["0:30:00", "1:00:00"]), ("Ratio", ["10/20/70", "10/10/80"]), ("Block", ["PS", "PMMA"])],
)
def test_a_setting_that_looks_like_bookkeeping_is_not_dropped(heading, levels):
    table = screen()
    table.insert(0, heading, [levels[at] for at in (0, 1, 1, 0, 1, 0, 0, 1, 1, 1, 0, 0)])
    assert heading in read_or_guessed(table).loop.space.names


def test_all_of_a_summary_is_skipped_but_no_choice_that_is_named_like_one():
    rows = [("max", 1, 3), ("attn", 5, 2), ("mean", 2, 9), ("attn", 4, 1), ("lstm", 1, 4), ("sum", 3, 2)]
    rows += [("Average", 2.6, 3.5), ("SEM", 0.6, 1.2), ("CV (%)", 62, 80), ("n", 6, 6)]
    loop = start_from(pd.DataFrame(rows, columns=["aggr", "rate", "Yield"]), parameters="aggr,rate").loop
    assert [trial.value for trial in loop.trials] == [3, 2, 9, 1, 4, 2]


def test_levels_with_units_read_their_own_rows():
    table = screen().assign(Heat=["10 mM", "10mM", "20 mM", "50 mM"] * 3)
    assert len(start_from(table, levels="Heat").loop.space.dimensions["Heat"].choices) == 3


def test_a_row_that_is_changed_beyond_recognition_is_missed():
    loop = start_from(table := screen()).loop
    table.loc[5, ["Heat", "Yield"]] = 50, 52
    assert "exclude(5)" in str(loop.import_table(table))


def test_a_last_candidate_that_is_named_like_a_summary_is_not_dropped():
    table = pd.DataFrame({"pooling": ["attn", "lstm", "max"], "width": [8, 32, 16]})
    with pytest.raises(InvalidValue, match="row 2 may be a summary, or a choice"):
        read_candidates(table)
    assert set(read_candidates(table[::-1]).dimensions["pooling"].choices) == {"attn", "lstm", "max"}
