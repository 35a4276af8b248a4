"""The entry point, and its exit statuses."""

from __future__ import annotations

import math
import os
import re
import shlex
import signal
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import fbmco
from fbmco._utils.checks import check_count, check_number
from fbmco._utils.signals import watching_signals
from fbmco._utils.urls import guarded
from fbmco.cli import trial_commands
from fbmco.cli.parser import parser
from fbmco.cli.streams import readable
from fbmco.loop.leases import check_lease
from fbmco.report.shell_terms import in_shell_terms
from fbmco.tables.doubts import DoubtfulColumns


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    split = argv.index("--") if argv[:1] == ["run"] and "--" in argv else len(argv)
    arguments = vars(parser().parse_args([part for argument in argv[:split] for part in _guarded(argument)]))
    command = arguments.pop("command")
    if command is trial_commands.run:
        arguments["program"] += argv[split + 1 :]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with watching_signals(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _complain(message)
            _check_numbers(arguments)
            command(**arguments)
            sys.stdout.flush()
    except DoubtfulColumns as doubt:
        _complain(doubt.question)
        print(f"  {_command_with(argv, doubt.guess)}", file=sys.stderr)
        return 1
    except fbmco.FbmcoError as error:
        _complain(error)
        return 1
    except (KeyboardInterrupt, SystemExit) as interrupt:
        with suppress(OSError):  # after SIGHUP there is no terminal
            advice = " To go on, run the same command again." if command is trial_commands.run else ""
            print(f"fbmco: interrupted. The study keeps what was recorded.{advice}", file=sys.stderr)
        return getattr(interrupt, "code", 128 + signal.SIGINT)
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _complain(message: object) -> None:
    print(f"fbmco: {in_shell_terms(str(message))}", file=sys.stderr)


def _command_with(argv: list[str], guess: Mapping[str, list[str]]) -> str:
    words = ["fbmco", *(part for argument in argv for part in _guarded(argument))]
    for flag, entries in guess.items():
        for text in entries if any("," in entry for entry in entries) else [",".join(entries)]:
            words += [f"--{flag}={text}"] if text.startswith("-") else [f"--{flag}", text]
    return readable(shlex.join(words))


def _guarded(argument: str) -> list[str]:
    """Hide a URL's password from every later message, wherever the URL was put. argparse would cut --flag=URL anew."""
    flag, url = found.groups() if (found := re.fullmatch(r"(--[\w-]+)=(.*)", argument, re.DOTALL)) else (None, argument)
    if re.match(r"\s*[\w+]+:/|.*\spassword\s*=", url, re.DOTALL) and (safe := guarded(url)) is not url:
        return [flag, safe] if flag else [safe]
    return [argument]


def _check_numbers(arguments: dict[str, Any]) -> None:
    """Check numbers early, so that an error names the flag."""
    for name in ("count", "budget", "workers", "seed"):
        if arguments.get(name) is not None:
            check_count(
                "-n" if name == "count" else f"--{name}", arguments[name], least=int(name != "seed"), most=math.inf
            )
    if "lease" in arguments:
        check_lease(arguments["lease"], "--lease")
    if arguments.get("trial_timeout") not in (None, math.inf):
        check_number("--trial-timeout", arguments["trial_timeout"], low=1e-3)
