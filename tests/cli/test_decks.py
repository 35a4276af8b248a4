"""Driving a solver by its files, with --template and --read."""

import shlex
import sys
from pathlib import Path

import pytest

import fbmco as fb
from fbmco.cli.placeholders import Placeholders
from fbmco.cli.solver_output import Reading, as_float
from fbmco.cli.templates import Template
from fbmco.errors import InvalidValue

PYTHON = shlex.quote(sys.executable)
SPACE = fb.Space(
    {
        "width": fb.Real(1, 50),
        "steel": fb.Categorical(["$(touch x); é", "S355"]),
        "ribs": fb.Integer(1, 9, when={"steel": "S355"}),
    }
)
SOLVER = """
import sys
width = float(open(sys.argv[1], encoding="utf-8").readline()[6:16])
if width < 40:
    print("Max stress = 1\\nMax stress =", f"{(width - 20) ** 2:.8E}".replace("E", "D"), file=open("beam.out", "w"))
print("Mass (kg):", 2 * width, "\\n" + "iteration\\n" * 200_000)
"""
DECK = "WIDTH {width:10.4f}\nSTEEL {steel}\nRIBS {ribs:3d}\n"


@pytest.fixture
def run(command):
    fb.BOLoop(SPACE, goals={"stress": fb.Minimize(), "mass": fb.Limit(upper=99)}, storage="s.db", seed=0)
    Path("decks").mkdir()
    Path("solver.py").write_text(SOLVER)

    def call(deck=DECK, reads=("stress=beam.out:Max stress", "mass=-:Mass"), more="", status=0):
        Path("decks/beam.inp").write_text(deck)
        flags = " ".join(f"--read {shlex.quote(each)}" for each in reads)
        line = f"run s.db --budget 3 --template decks/beam.inp {flags} -- {PYTHON} solver.py decks/beam.inp {more}"
        return command(line, status=status)

    return call


def test_a_solver_needs_no_script_and_an_earlier_output_does_not_count(run):
    loop = fb.BOLoop.open("s.db")
    trials = [loop.enqueue({"width": width, "steel": SPACE.dimensions["steel"].choices[0]}) for width in (23, 45)]
    (trials[1].directory / "beam.out").write_text("Max stress = 0")
    run()
    done, failed = fb.BOLoop.open("s.db").trials[:2]
    assert done.metrics == {"stress": 9, "mass": 46}
    assert (done.directory / "beam.inp").read_text("utf-8") == "WIDTH    23.0000\nSTEEL $(touch x); é\n"
    assert (failed.state, "'Max stress' from beam.out" in failed.reason) == ("failed", True)
    assert (Path("decks/beam.inp").read_text(), list(Path().rglob("x"))) == (DECK, [])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"deck": DECK.replace("{width", "{widht")}, "Did you mean {width}"),
        ({"deck": DECK.replace("{steel}", "S355")}, "{steel}, so that parameter would have no effect"),
        ({"deck": DECK.replace("10.4f", "6.4f")}, "too wide"),
        ({"deck": DECK.replace("10.4f", "F10.4")}, "Formats are Python's"),
        ({"deck": DECK.replace("10.4f", "9.0e")}, "more digits"),
        ({"deck": DECK.replace("\n", " ")}, "Separate them"),
        ({"more": "--set=width={width},ribs={ribs}"}, "Separate them"),
        ({"reads": ["stress=beam.out:Max stress"]}, 'Nothing reads "mass"'),
        ({"reads": ["stress=beam.out"]}, "NAME=FILE:LABEL"),
        ({"reads": ["stress=../beam.out:Max"]}, "in the trial's directory"),
    ],
)
def test_a_mistake_is_refused_before_any_trial(run, change, words):
    assert words in run(**change, status=1)
    assert not fb.BOLoop.open("s.db").trials


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "shift_jis"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_all_else_in_a_deck_is_unchanged(encoding, newline, tmp_path):
    deck = "* 20 °C {other} { width } {width: 3}\nx {{{width}}} ${HOME}\n\nend".replace("\n", newline)
    (tmp_path / "a.inp").write_bytes(deck.encode(encoding))
    (tmp_path / "trial").mkdir()
    Template(str(tmp_path / "a.inp"), Placeholders(SPACE)).write(tmp_path / "trial", {"width": 2.5})
    assert (tmp_path / "trial/a.inp").read_bytes() == deck.replace("{width}", "2.5").encode(encoding)


@pytest.mark.parametrize(
    ("after", "number"),
    [
        (" = 0.1234D+02", 12.34),
        (" 1.5-102 2", 1.5e-102),
        (" 1.5-102.5", 1.5),
        ("-1.5E3MPa", -1500),
        (" S11 (N/mm^2, kg m-3): −4.", -4),
        (" ........12.5", 12.5),
        (" (MPa)\n------\n  .5  7", 0.5),
        (",12.5,13.5", 12.5),
    ],
)
def test_the_first_number_after_the_last_label(after, number):
    assert Reading("x", "a.out", "Max (stress)").number_in(f"Max (stress) 99\nMax (stress){after}") == number


@pytest.mark.parametrize(
    "after",
    [
        " ******** 5",
        " = NaN 5",
        " -Infinity 5",
        ": not converged after 5",
        " 12,5",
        "",
        " =\nTime 5",
        " = ? cl = 5",
        " = - 5",
        " when v=-3 failed!",
    ],
)
def test_no_other_number_stands_in_for_a_missing_one(after):
    with pytest.raises(InvalidValue, match=r"a\.out, 'Stress'"):
        Reading("x", "a.out", "Stress").number_in(f"Stress 99\nStress{after}")


def test_a_label_does_not_match_a_longer_number():
    assert Reading("x", "-", "node 1").number_in("node 1 5.5\nnode 12 7.5") == 5.5


def test_numbers_round_trip_in_every_spelling(rng):
    for number in rng.normal(size=200) * 10.0 ** rng.integers(-200, 200, 200):
        text = f"{number:.17E}"
        fortran = text.replace("E", "" if len(text.partition("E")[2]) > 3 else "D")
        assert as_float(text) == as_float(fortran) == number


def test_a_template_can_be_the_program_and_each_trial_has_its_own_copy_of_a_file(command):
    fb.BOLoop({"width": fb.Real(1, 50)}, storage="s.db")
    Path("job.sh").write_text('#!/bin/sh\nprintf "{width}" >> "$1"\ncat "$1"\n')
    Path("job.sh").chmod(0o755)
    Path("mesh.dat").write_text("stress = \x1b[32m")
    command("run s.db --budget 3 --template job.sh --read=-:stress -- ./job.sh mesh.dat")
    trials = fb.BOLoop.open("s.db").trials
    assert [trial.value for trial in trials] == [trial.params["width"] for trial in trials]
    assert Path("mesh.dat").read_text() == "stress = \x1b[32m"
