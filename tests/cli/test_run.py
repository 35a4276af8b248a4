"""`fbmco run` with programs that misbehave."""

import json
import signal
import sys
from pathlib import Path

import pytest

import fbmco as fb
from fbmco.cli.main import main
from tests.problems import SQUARE
from tests.processes import eventually, gone


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(options, *program, space=SQUARE):
    fb.BOLoop(space, seed=0, storage="s.db")
    return main(["run", "s.db", *options.split(), "--", *program]), fb.BOLoop.open("s.db").trials


@pytest.mark.parametrize("mistyped", [(sys.executable, "trian.py"), ("sh", "-c", "exit 1"), ("echo", "loss: {a}")])
def test_a_mistyped_program_uses_none_of_the_budget(mistyped):
    assert run("--budget 10", *mistyped)[0] == 1
    status, trials = run("--budget 10", "echo", "{a}")
    assert (status, [trial.state for trial in trials if trial.state != "excluded"]) == (0, ["done"] * 10)
    assert [trial.origin for trial in trials if trial.state == "done"].count("design") == 5


@pytest.mark.parametrize("interpreter", [sys.executable, "bash"])
def test_a_mistyped_program_does_not_use_the_last_places_either(interpreter):
    fb.minimize(lambda params: params["a"], SQUARE, 3, storage="s.db")
    assert run("--budget 4", interpreter, "trian")[0] == 1
    assert [trial.state for trial in run("--budget 4", "echo", "{a}")[1]].count("done") == 4


@pytest.mark.parametrize("value", [-6.1e-07, -1e16, 2e-9])
def test_argparse_reads_every_value_as_the_number(value):
    code = "import argparse; p = argparse.ArgumentParser(); p.add_argument('--x', type=float); print(p.parse_args().x)"
    _, (trial,) = run("--budget 1", sys.executable, "-c", code, "--x", "{x}", space={"x": fb.Real(value, value)})
    assert trial.value == value


@pytest.mark.parametrize(
    ("ending", "options", "summary"),
    [
        ("exit 3", "", "exit status 3: line 900"),
        ("kill -SEGV $$", "", "killed by SIGSEGV: line 900"),
        ("exit 137", "", "exit status 137, as after SIGKILL, perhaps for lack of memory: line 900"),
        ("sleep 600", "--trial-timeout 1", "timed out after 1 s"),
    ],
)
def test_the_end_of_a_failed_programs_output_is_kept(ending, options, summary, capsys):
    run("--budget 1", "echo", "1")
    run(f"--budget 2 {options}", "sh", "-c", f"echo epoch 7; seq -f 'line %g' 900 >&2; {ending}")
    capsys.readouterr(), main(["trials", "s.db", "--json"])
    reason = json.loads(capsys.readouterr().out)[1]["reason"].splitlines()
    assert reason[0] == summary
    assert {"line 700", "epoch 7"} <= set(reason)
    main(["trials", "s.db"])
    assert "line 700" not in capsys.readouterr().out


@pytest.mark.parametrize("stop", [None, signal.SIGHUP, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_command(stop, python):
    fb.BOLoop(SQUARE, storage="s.db")
    program = "(sleep 600 & echo $! $$ > pids.part); mv pids.part pids; sleep 600"
    arguments = ["run", "s.db", "--budget", "1", "--trial-timeout", "600" if stop else "1", "--", "sh", "-c", program]
    process = python(f"from fbmco.cli.main import main\nsys.exit(main({arguments}))")
    assert eventually(Path("pids").exists)
    if stop:
        process.send_signal(stop)
    assert process.wait(60) != 0
    assert eventually(lambda: all(map(gone, Path("pids").read_text().split())))
