"""`fbmco predict` says what `BOLoop.predict` does."""

from pathlib import Path

import pytest

import fbmco as fb


@pytest.fixture
def loop(command):
    space = fb.Space({"T (°C)": fb.Real(20, 120), "Ligand": fb.Categorical(["A", "B"])})
    loop = fb.BOLoop(space, goals={"Yield": fb.Maximize(), "Waste": fb.Limit(upper=5)}, storage="s.db", seed=0)
    for trial in loop.ask_batch(8):
        heat = trial.params["T (°C)"]
        loop.tell(trial, {"Yield": heat / 2 + 5 * (trial.params["Ligand"] == "B"), "Waste": heat / 20})
    return loop


def test_one_setting(loop, command):
    (value,), (stderr,) = loop.predict([{"T (°C)": 110, "Ligand": "A"}])
    [answer] = command('predict s.db "T (°C)=110" Ligand=A --json')
    assert (answer["value"], answer["stderr"]) == pytest.approx((value, stderr))
    assert answer["metrics"]["Waste"] == pytest.approx(5.5, abs=0.5)
    header, row = command('predict s.db "T (°C)=110" Ligand=A').splitlines()
    assert (header.split()[-2:], row.count("±")) == (["Yield", "Waste"], 2)
    assert len(loop.trials) == 8


def test_a_table_is_read_as_for_an_import_whatever_its_results(loop, command):
    Path("t.csv").write_text("Plan\nligand;T (°C);Yield;Who\nA;30,5;n.d.;Al\nB;99;;Bo\nMean;64,75;;\n")
    answers = command("predict s.db t.csv --metric Waste --json")
    assert [each["params"] for each in answers] == [{"T (°C)": 30.5, "Ligand": "A"}, {"T (°C)": 99, "Ligand": "B"}]
    assert [each["value"] for each in answers] == pytest.approx([1.525, 4.95], abs=0.5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [("Ligand=A", "T (°C)"), ("Ligant=A", "Ligand"), ("none.csv", "none.csv"), ("t.csv", "Row 3"), ("u.csv", "Row 2")],
)
def test_bad_settings_are_refused(loop, command, arguments, words):
    Path("t.csv").write_text("Ligand,T (°C)\nA,30\nB,\n")
    Path("u.csv").write_text("Ligand,T (°C)\nC,30\n")
    assert words in command(f"predict s.db {arguments}", status=1)
