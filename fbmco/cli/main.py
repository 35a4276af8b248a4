"""The command line's grammar."""

from __future__ import annotations

import argparse
import inspect
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import get_args

import fbmco
from fbmco.cli import commands
from fbmco.cli.demo import demo
from fbmco.cli.metrics import entry
from fbmco.cli.report import report
from fbmco.strategies.presets import PRESETS
from fbmco.study.outcome import State


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    split = argv.index("--") if argv[:1] == ["run"] and "--" in argv else len(argv)
    arguments = vars(_parser().parse_args(argv[:split]))
    command = arguments.pop("command")
    if command is commands.run:
        arguments["program"] += argv[split + 1 :]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _ended_like_ctrl_c(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"fbmco: {message}", file=sys.stderr)
            command(**arguments)
            sys.stdout.flush()
    except fbmco.FbmcoError as error:
        print(f"fbmco: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        with suppress(OSError):  # after SIGHUP there is no terminal
            print("fbmco: interrupted. The study keeps what was recorded.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


@contextmanager
def _ended_like_ctrl_c() -> Iterator[None]:
    """A scheduler ends a job with SIGTERM, and a closing terminal with SIGHUP, which `nohup` has us ignore."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    earlier = {number: signal.getsignal(number) for number in numbers if signal.getsignal(number) != signal.SIG_IGN}
    for number in earlier:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fbmco", description=fbmco.__doc__, epilog="See fbmco COMMAND --help.")
    parser.add_argument("--version", action="version", version=fbmco.__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(function: Callable[..., None]) -> argparse.ArgumentParser:
        """A command takes its name, its help and its usual arguments from its function."""
        text = inspect.getdoc(function) or ""
        takes = inspect.signature(function).parameters
        sub = subparsers.add_parser(
            function.__name__.rstrip("_"),
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.set_defaults(command=function)
        # argparse takes -1 and -.5 for numbers, but -1e-5 and -inf for options.
        sub._negative_number_matcher = re.compile(r"-([\d.]|inf|nan)", re.IGNORECASE)
        if "study" in takes:
            sub.add_argument("study", help="the study's file")
        if "number" in takes:
            sub.add_argument("number", type=int, help="the trial's number")
        if "stderr" in takes:
            sub.add_argument(
                "value", nargs="+", type=entry, help="the result, or NAME=VALUE for each metric; nan for a failure"
            )
            sub.add_argument(
                "--stderr", action="append", default=[], type=entry, help="its standard error, or NAME=ERROR"
            )
            sub.add_argument("--note", help="a remark to keep with the trial")
        if "reason" in takes:
            sub.add_argument("--reason", default="no reason given", help="why")
        if "space" in takes:
            sub.add_argument(
                "--space", required=function is commands.init, metavar="FILE", help="the parameters, in TOML"
            )
            sub.add_argument(
                "--goal",
                action="append",
                default=[],
                metavar="NAME:GOAL",
                help="minimize, maximize, <=N, >=N or match=",
            )
        if "as_json" in takes:
            sub.add_argument("--json", dest="as_json", action="store_true", help="print JSON")
        return sub

    sub = add(demo)
    sub.add_argument("--budget", type=int, default=40, help="evaluations (default: %(default)s)")
    sub.add_argument("--seed", type=int, default=0, help="for repeatable trials (default: %(default)s)")
    sub = add(commands.init)
    sub.add_argument("--maximize", action="store_true", help="higher values are better")
    sub.add_argument("--seed", type=int, help="for repeatable trials")
    sub.add_argument("--strategy", choices=PRESETS, help="how to choose trials (default: auto)")
    sub.add_argument(
        "--noisy", action=argparse.BooleanOptionalAction, help="whether repeats differ (default: find out)"
    )
    sub = add(commands.ask)
    sub.add_argument("-n", dest="count", type=int, default=1, help="how many (default: 1)")
    sub.add_argument("--fix", action="append", default=[], metavar="NAME=VALUE", help="hold a parameter")
    add(commands.tell)
    add(commands.fail)
    sub = add(commands.run)
    sub.add_argument("--budget", type=int, required=True, help="finished trials for the study to have in all")
    sub.add_argument("--steps", type=int, help="the length of a whole run, to stop hopeless ones early")
    sub.add_argument("--workers", type=int, help="evaluations at a time (default: 1)")
    sub.add_argument("--trial-timeout", type=float, metavar="SECONDS", help="kill an evaluation after this long")
    sub.set_defaults(program=[])
    sub.usage = "%(prog)s study --budget BUDGET [options] -- PROGRAM [ARGUMENT ...]"
    add(commands.best)
    add(commands.trials).add_argument("--state", choices=get_args(State), help="only these")
    sub = add(commands.import_)
    sub.add_argument("table", help="a CSV or xlsx file")
    sub.add_argument("--value", metavar="COLUMN", help="the column of results (default: value)")
    sub.add_argument("--sheet", help="the sheet, where several hold trials")
    sub.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where the file leaves it open")
    sub.add_argument("--encoding", help="such as cp1251, where it is not recognised")
    sub = add(commands.export)
    sub.add_argument("table", help="a .csv, .tsv or .xlsx file")
    sub.add_argument("--pending", action="store_true", help="only the trials that wait for a result")
    sub.add_argument("--overwrite", action="store_true", help="even a file with results that were not imported")
    add(report).add_argument("page", help="an .html file")
    add(commands.correct)
    add(commands.exclude)
    sub = add(commands.update)
    sub.add_argument(
        "--fill", action="append", default=[], metavar="NAME=VALUE", help="what a new parameter was so far"
    )
    return parser
