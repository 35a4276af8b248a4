"""The command line's grammar."""

from __future__ import annotations

import argparse
import inspect
import re
from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any, get_args

import fbmco
from fbmco.cli import setup_commands, trial_commands
from fbmco.cli.demo import demo
from fbmco.cli.goal_arguments import entry
from fbmco.cli.predict import predict
from fbmco.cli.setup_commands import RESETTABLE
from fbmco.loop.leases import DEFAULT_LEASE
from fbmco.results.answer import AnswerRule
from fbmco.space.designs import DESIGNS
from fbmco.strategies.presets import PRESETS
from fbmco.trial import State

_COST: Any = {"metavar": "ALLOWANCE[,metric=NAME]", "help": "a budget for the study in all: seconds, or a metric"}


def parser() -> ArgumentParser:
    whole = ArgumentParser(prog="fbmco", description=fbmco.__doc__, epilog="See fbmco COMMAND --help.")
    whole.add_argument("--version", action="version", version=fbmco.__version__)
    subparsers = whole.add_subparsers(required=True, metavar="COMMAND")

    def add(function: Callable[..., None]) -> ArgumentParser:
        """Add a command, taking its name, help and common arguments from its function."""
        text = inspect.getdoc(function) or ""
        sub = subparsers.add_parser(
            function.__name__.rstrip("_").replace("_", "-"),
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.set_defaults(command=function)
        # argparse takes -1 and -.5 for numbers, but -1e-5 and -inf for options.
        sub._negative_number_matcher = re.compile(r"-([\d.]|inf|nan)", re.IGNORECASE)
        _add_common(sub, function)
        return sub

    sub = add(demo)
    sub.add_argument("--budget", type=int, default=40, help="evaluations (default: %(default)s)")
    sub.add_argument("--seed", type=int, default=0, help="for repeatable trials (default: %(default)s)")
    sub = add(setup_commands.init)
    _add_problem(sub)
    group = sub.add_argument_group("a table of results")
    group.add_argument("--from", dest="table", metavar="TABLE", help="a CSV or xlsx file to import")
    _add_list(group, "--parameters", "A,B,C", "the columns to search, and no others")
    _add_list(group, "--levels", "A,B", "numeric columns that can take only the values that they have")
    _add_list(group, "--keep", "COLUMN", "a parameter, whatever it looks like")
    _add_list(group, "--mixture", "A,B,C[=TOTAL]", "columns with a fixed total, or none to infer no mixture")
    _add_reading(group)
    sub = add(trial_commands.ask)
    sub.add_argument("-n", dest="count", type=int, default=1, help="how many (default: 1)")
    sub.add_argument("--budget", type=int, help="trials that the study is planned to have, so that the last check it")
    _add_list(sub, "--fix", "NAME=VALUE", "hold a parameter")
    _add_list(sub, "--among", "NAME=A,B", "allow a parameter only these values")
    _add_list(sub, "--shared", "NAME[=COUNT]", "give a parameter one value, or so many, for the whole batch")
    add(trial_commands.tell)
    add(trial_commands.fail)
    sub = add(trial_commands.run)
    budgets = sub.add_mutually_exclusive_group()
    budgets.add_argument("--budget", type=int, help="finished trials for the study to have in all")
    budgets.add_argument("--cost", **_COST)
    sub.add_argument("--steps", metavar="N[,keep=best][,nan=fail]", help="the length of a whole run, for pruning")
    sub.add_argument("--workers", type=int, help="evaluations at a time (default: 1)")
    sub.add_argument("--devices", metavar="0,1", help="a GPU for each worker, which sees only that one")
    _add_list(sub, "--template", "FILE", "an input file with {name} for each parameter")
    _add_list(sub, "--read", "NAME=FILE:LABEL", "where the program writes a metric")
    sub.add_argument("--quiet", action="store_true", help="show no progress")
    sub.add_argument("--trial-timeout", type=float, metavar="SECONDS", help="kill an evaluation after this long")
    text = "after this long without a sign of life, other hosts take over its trials (default: %(default)g)"
    sub.add_argument("--lease", type=float, default=DEFAULT_LEASE, metavar="SECONDS", help=text)
    sub.set_defaults(program=[])
    sub.usage = "%(prog)s study [--budget BUDGET | --cost ALLOWANCE] [options] -- PROGRAM [ARGUMENT ...]"
    add(trial_commands.best)
    sub = add(predict)
    sub.add_argument("settings", nargs="+", metavar="NAME=VALUE", help="every parameter, or else a CSV or xlsx file")
    sub.add_argument("--metric", metavar="NAME", help="what to predict (default: every goal)")
    _add_list(sub, "--column", "NAME=HEADING", "the column of a parameter")
    _add_layout(sub)
    add(trial_commands.trials).add_argument("--state", choices=get_args(State), help="only these")
    sub = add(trial_commands.import_)
    sub.add_argument("table", help="a CSV or xlsx file")
    sub.add_argument("--dry-run", action="store_true", help="only show what would happen")
    _add_reading(sub)
    sub = add(trial_commands.export)
    sub.add_argument("table", help="a .csv, .tsv or .xlsx file")
    sub.add_argument("--pending", action="store_true", help="only the trials that wait for a result")
    sub.add_argument("--overwrite", action="store_true", help="replace the file, and lose whatever else it holds")
    add(trial_commands.report).add_argument("page", help="an .html file")
    add(trial_commands.correct)
    add(trial_commands.exclude)
    add(trial_commands.logs)
    add(trial_commands.enqueue).add_argument("settings", nargs="+", metavar="NAME=VALUE", help="some or all parameters")
    sub = add(trial_commands.retry)
    sub.add_argument("numbers", nargs="*", type=int, metavar="NUMBER", help="the trials' numbers")
    sub.add_argument("--failed", action="store_true", help="every trial that has failed")
    add(setup_commands.show)
    add(setup_commands.copy).add_argument("target", help="where the copy goes, in the same form")
    sub = add(setup_commands.space)
    sub.add_argument("file", nargs="?", help="a .toml file (default: print it)")
    sub.add_argument("--overwrite", action="store_true", help="replace a file that differs")
    sub = add(setup_commands.update)
    _add_problem(sub)
    sub.add_argument("--value", metavar="NAME", help="what the results are called, in a study without goals")
    sub.add_argument("--reset", action="append", default=[], choices=RESETTABLE, help="back to the default")
    _add_layout(sub.add_argument_group("reading the candidates"))
    sub = add(trial_commands.to_optuna)
    sub.add_argument("--every", type=float, metavar="SECONDS", help="keep the copy up to date, until Ctrl-C")
    add(trial_commands.from_optuna)
    return whole


def _add_common(sub: ArgumentParser, function: Callable[..., None]) -> None:
    takes = inspect.signature(function).parameters
    if "study" in takes:
        sub.add_argument("study", help="a file, a directory/ or a postgresql:// URL")
    if "number" in takes:
        sub.add_argument("number", type=int, help="the trial's number")
    if "stderr" in takes:
        sub.add_argument("value", nargs="+", type=entry, help="the result, or NAME=VALUE per metric; nan for a failure")
        sub.add_argument("--stderr", action="append", default=[], type=entry, help="its standard error, or NAME=ERROR")
        _add_list(sub, "--set", "NAME=VALUE", "a setting as it really was", dest="used")
        sub.add_argument("--note", help="a remark to keep with the trial")
    if "spent" in takes:
        sub.add_argument("--cost", dest="spent", type=float, help="what it took, where the budget is a cost")
    if "reason" in takes:
        sub.add_argument("--reason", default="no reason given", help="why")
    if "storage" in takes:
        sub.add_argument("storage", help="Optuna's SQLite file, its journal ending in .log, or a database's URL")
        sub.add_argument("--name", help="of the study in that storage")
    if "fill" in takes:
        _add_list(sub, "--fill", "NAME=VALUE", "what a parameter was before it was added")
    if "as_json" in takes:
        sub.add_argument("--json", dest="as_json", action="store_true", help="print JSON")


def _add_problem(sub: ArgumentParser) -> None:
    group = sub.add_argument_group("the problem")
    spaces = group.add_mutually_exclusive_group()
    spaces.add_argument("--space", metavar="FILE", help="the parameters, in TOML")
    spaces.add_argument("--candidates", metavar="TABLE", help="the only rows that can be proposed")
    _add_list(group, "--ignore", "COLUMN", "a column that is not a parameter")
    _add_list(group, "--goal", "NAME:GOAL", "minimize, maximize, <=N, >=N or match=")
    directions = group.add_mutually_exclusive_group()
    for name, better in {"maximize": "higher", "minimize": "lower"}.items():
        directions.add_argument(
            f"--{name}", dest="direction", action="store_const", const=name, help=f"{better} values are better"
        )

    group = sub.add_argument_group("warm start")
    _add_list(group, "--guess", "NAME=VALUE,...", "a user prior: settings to try first, whole or in part")
    _add_list(group, "--learn-from", "STUDY", "a related study, for transfer learning")
    _add_list(group, "--rename", "[NAME:]OLD=NEW", "a parameter, or a choice of NAME, that such a study calls OLD")
    _add_list(group, "--descriptors", "[NAME=]TABLE", "properties of a parameter's choices")

    group = sub.add_argument_group("settings")
    group.add_argument("--seed", type=int, help="for repeatable trials")
    group.add_argument("--strategy", choices=PRESETS, help="how to choose trials (default: auto)")
    group.add_argument("--noisy", action=argparse.BooleanOptionalAction, help="whether repeats vary (default: detect)")
    group.add_argument("--design", choices=DESIGNS, help="how to spread the first trials (default: sobol)")
    group.add_argument("--answer", choices=get_args(AnswerRule), help="which trial is best (default: by the noise)")
    group.add_argument("--replicate", metavar="each=N,incumbent=N,final=N", help="when to repeat trials")
    group.add_argument("--steps", metavar="N[,keep=best][,nan=fail]", help="the length of a whole run, for pruning")
    group.add_argument("--cost", **_COST)
    group.add_argument("--trial-directories", metavar="FOLDER", help="for checkpoints (default: beside the study)")


def _add_reading(group: Any) -> None:
    group.add_argument("--value", metavar="COLUMN", help="the column of results, where there is one metric")
    _add_list(group, "--column", "NAME=HEADING", "the column of a parameter or a metric")
    group.add_argument("--skip-odd-rows", action="store_true", help="go on without rows that have cells such as n.d.")
    _add_layout(group)


def _add_layout(group: Any) -> None:
    group.add_argument("--sheet", help="the sheet, where several could be meant")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where the file is ambiguous")
    group.add_argument("--encoding", help="such as cp1251, where it is not recognised")


def _add_list(group: Any, flag: str, metavar: str, text: str, dest: str | None = None) -> None:
    group.add_argument(flag, dest=dest, action="append", default=[], metavar=metavar, help=f"{text}; may be repeated")
