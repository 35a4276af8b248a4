"""The entry point, and its exit statuses."""

from __future__ import annotations

import io
import math
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any

import fbmco
from fbmco._utils.checks import check_count, check_number
from fbmco._utils.urls import without_passwords
from fbmco.cli import trial_commands
from fbmco.cli.parser import parser
from fbmco.loop.leases import check_lease
from fbmco.report.shell_terms import in_shell_terms


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    split = argv.index("--") if argv[:1] == ["run"] and "--" in argv else len(argv)
    with _usage_without_passwords(argv):
        arguments = vars(parser().parse_args(argv[:split]))
    command = arguments.pop("command")
    if command is trial_commands.run:
        arguments["program"] += argv[split + 1 :]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _signals_as_interrupt(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _complain(message, argv)
            _check_numbers(arguments)
            command(**arguments)
            sys.stdout.flush()
    except fbmco.FbmcoError as error:
        _complain(error, argv)
        return 1
    except KeyboardInterrupt:
        with suppress(OSError):  # after SIGHUP there is no terminal
            advice = " To go on, run the same command again." if command is trial_commands.run else ""
            print(f"fbmco: interrupted. The study keeps what was recorded.{advice}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _complain(message: object, argv: list[str]) -> None:
    print(f"fbmco: {without_passwords(in_shell_terms(str(message)), argv)}", file=sys.stderr)


@contextmanager
def _usage_without_passwords(argv: list[str]) -> Iterator[None]:
    """Filter argparse's errors, which quote arguments."""
    errors = io.StringIO()
    try:
        with redirect_stderr(errors):
            yield
    finally:
        print(without_passwords(errors.getvalue(), argv), end="", file=sys.stderr)


@contextmanager
def _signals_as_interrupt() -> Iterator[None]:
    """Treat a scheduler's SIGTERM and a closing terminal's SIGHUP as Ctrl-C, unless ignored as by `nohup`."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    earlier = {number: signal.getsignal(number) for number in numbers if signal.getsignal(number) != signal.SIG_IGN}
    for number in earlier:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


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
