"""A program's output, however it arrives and however much there is."""

import os
import random
import re
import sys

import pytest

import fbmco as fb
from fbmco.cli.streams import LONGEST_LINE, Stream
from tests.problems import SQUARE

ENDS = ["\n", "\r", "\r\n"]


@pytest.mark.parametrize("seed", range(5))
def test_every_step_is_selected_wherever_the_reads_end(seed):
    rng = random.Random(seed)
    steps = [f"value: {'7' * rng.choice([1, 6000, 100_000])}" for _ in range(8)]
    printed = "".join(f"{'log ' * rng.randrange(3000)}{rng.choice(ENDS)}{step}{rng.choice(ENDS)}" for step in steps)
    stream, rest = Stream(re.compile("value"), most=99), printed.rstrip().encode()
    while rest:
        rest = rest[os.write(stream.pipe, rest[: rng.randint(1, 9000)]) :]
    assert stream.last_line() == (steps[-1], False)
    assert [stream.lines.get().text for _ in range(stream.lines.qsize())] == steps


def test_only_the_end_is_kept_and_a_child_that_holds_the_pipe_is_not_waited_for():
    stream = Stream()
    with open(os.dup(stream.pipe), "wb") as child:
        child.write(b"a line of a log\n" * 2_000_000 + b"0.5\n\n")
        child.flush()
        assert stream.last_line() == ("0.5", False)
        assert len(stream._end) < 2 * LONGEST_LINE
        child.write(b"more\n" * 100_000)


@pytest.mark.parametrize(("options", "start"), [("", ""), ("--steps 2", "value: ")])
def test_a_result_that_is_too_long_names_the_limit(options, start, command):
    fb.BOLoop(SQUARE, goals={"loss": fb.Minimize()}, storage="s.db")
    program = f"""print('{start}{{"loss": 1, "profile": %s}}' % ([0.5] * 220_000))"""
    error = command(f"run s.db --budget 1 {options} --", sys.executable, "-Sc", program, status=1)
    assert "past the limit of 1,000,000 bytes" in error
