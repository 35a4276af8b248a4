import re
import subprocess
import sys
from pathlib import Path

import pytest

import fbmco as fb
from fbmco.cli.main import main
from fbmco.study import read_space
from tests.problems import params_of

SPACE = """
[x]
type = "real"
low = -2
high = -1e-3

[kind]
type = "categorical"
choices = ["plain", "a b; $(touch hacked) {x}"]

[n]
type = "integer"
low = 1
high = 5
when = { kind = "plain" }

[[constraints]]
weights = { x = 1, n = 1 }
upper = 3
"""


@pytest.fixture
def fbmco(command):
    Path("space.toml").write_text(SPACE)
    command("init s.db --space space.toml --seed 0")
    return command


def test_the_demo_beats_the_defaults(capsys):
    assert main(["demo", "--budget", "20"]) == 0
    printed = capsys.readouterr()
    defaults, tuned = (float(re.search(rf"{row} +(\S+)", printed.out)[1]) for row in ("defaults", "by fbmco"))
    assert tuned > defaults
    assert "kernel" in printed.out
    assert "20 of 20 trials" in printed.err


def test_ask_and_tell_give_the_trials_of_python(fbmco):
    loop = fb.BOLoop(read_space("space.toml"), seed=0)
    for _ in range(12):
        (trial,) = fbmco("ask s.db --json")
        fbmco(f"tell s.db {trial['number']} {trial['params']['x']:.17e}")
        loop.tell(loop.ask(), trial["params"]["x"])
    assert [trial["params"] for trial in fbmco("trials s.db --json")] == params_of(loop)
    best = fbmco("best s.db --json")
    assert (best["number"], best["params"], best["value"]) == (loop.result().number, loop.result().params, -2)


def test_trials_can_be_corrected_and_listed(fbmco):
    assert [trial["params"]["n"] for trial in fbmco("ask s.db -n 4 --fix n=2 --json")] == [2] * 4
    for line in ("tell s.db 0 -inf", "fail s.db 1 --reason spilt", "tell s.db 2 5", "exclude s.db 3"):
        fbmco(line)
    fbmco("correct s.db 2 -1e-5 --stderr 1e-6 --note", "\x1b[2J")
    header, *rows = fbmco("trials s.db").splitlines()
    assert [row[header.index("state") :].split()[0] for row in rows] == ["failed", "failed", "done", "excluded"]
    assert "\x1b" not in rows[2]
    assert "trial 2, value -1e-05" in fbmco("best s.db")
    Path("new.toml").write_text(SPACE + '[y]\ntype = "real"\nlow = 0\nhigh = 1')
    fbmco("update s.db --space new.toml --fill y=0.5")
    assert fbmco("trials s.db --state done --json")[0]["params"]["y"] == 0.5


@pytest.mark.parametrize("options", ["", "--workers 2 --trial-timeout 60"])
def test_run_tunes_a_program_without_a_shell(fbmco, options):
    code = "import sys; a = sys.argv[1:]; print({'log': 1}); print(len(a[1]) + len(a) + float(a[0][4:])); print()"
    fbmco(f"run s.db --budget 6 {options} --", sys.executable, "-c", code, "--x={x}", "{kind}", "--n", "{n}", "--")
    trials = fbmco("trials s.db --json")
    assert len({trial["params"]["kind"] for trial in trials}) == 2
    for params, value in ((trial["params"], trial["value"]) for trial in trials):
        assert value == len(params["kind"]) + 3 + 2 * ("n" in params) + params["x"]
    assert not Path("hacked").exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("best nothing.db", "no study"),
        ("best space.toml", "not an fbmco study"),
        ("best s.db", "No trial has succeeded"),
        ("tell s.db 3 1", "no trial 3"),
        ("ask s.db -n 0", "at least 1"),
        ("ask s.db --fix y=1", "NAME=VALUE"),
        ("init s.db --space space.toml", "already exists"),
        ("init new.db --space nothing.toml", "Cannot read"),
        ("import s.db space.toml", "no header"),
        ("export s.db nowhere/t.csv", "Cannot write"),
        ("run s.db --budget 9", "no program"),
        ("run s.db --budget 9 -- no-such-program", "no program 'no-such-program'"),
        ("run s.db --budget 9 -- echo {knid} {kindd}", "Did you mean {kind}"),
        ("run s.db --budget 9 -- echo loss: {x}", "the result alone"),
        ("run s.db --budget 9 -- sh -c 'echo no GPU >&2; exit 3'", "exit status 3: no GPU"),
    ],
)
def test_a_mistake_gets_a_message(fbmco, line, words):
    assert words in fbmco(line, status=1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_space_file_reads_in_any_encoding(fbmco, encoding):
    Path("saved.toml").write_text("# é\n" + SPACE, encoding, newline="\r\n")
    assert repr(read_space("saved.toml")) == repr(read_space("space.toml"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("low = -2", "low = -2,5", "line 4"),
        ("low = -2", "lwo = -2", "no setting 'lwo'"),
        ("low = -2", "", '"x": low is missing'),
        ("low = -2", 'low = -2\nlog = "false"', "without quotes"),
        ('"real"', '"float"', "'real'"),
        ("upper = 3", "max = 3", "Constraint 1"),
        ("[x]", "sizes = [1]\n[x]", '"sizes" is a list'),
    ],
)
def test_a_bad_space_file_is_explained(fbmco, old, new, words):
    Path("bad.toml").write_text(SPACE.replace(old, new))
    assert words in fbmco("init new.db --space bad.toml", status=1)
    assert not Path("new.db").exists()


def test_no_command_loads_torch(fbmco):
    lines = ["ask s.db", "tell s.db 0 1", "export s.db t.csv", "import s.db t.csv", "trials s.db", "best s.db"]
    code = f"""
import sys
from fbmco.cli.main import main
sys.exit(any(main(line.split()) for line in {lines}) or "torch" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
