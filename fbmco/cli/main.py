"""Parse the command line and run a command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

import fbmco
from fbmco.cli.demo import demo


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="fbmco", description=fbmco.__doc__)
    parser.add_argument("--version", action="version", version=fbmco.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser("demo", help="tune a scikit-learn model on a data set that it ships")
    command.add_argument("--budget", type=int, default=40, help="evaluations (default: %(default)s)")
    command.add_argument("--seed", type=int, default=0, help="(default: %(default)s)")
    command.set_defaults(command=demo)
    arguments = vars(parser.parse_args(argv))
    try:
        arguments.pop("command")(**arguments)
    except fbmco.FbmcoError as error:
        print(f"fbmco: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
