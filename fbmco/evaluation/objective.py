"""Call the objective, and turn its result or exception into an `Evaluation`."""

from __future__ import annotations

import signal
import traceback
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

from fbmco.errors import InvalidValue
from fbmco.problem import Goals
from fbmco.study.outcome import Outcome

Objective = Callable[[Any], Any]
Report = Callable[[int, float], bool]
"""Gets a step's number, from 1, and its value. Returns whether to go on."""

NEEDS_STEPS = "Give the length of a whole run, such as steps=50, or return one number."
_TYPOS = (NameError, AttributeError, ImportError, KeyError, TypeError, InvalidValue)


class RemoteError(Exception):
    """The traceback of an exception in a worker. The exception itself might not be picklable."""


@dataclass(frozen=True)
class Evaluation:
    """An outcome. A failure that may be a bug, and not a bad region, comes with `advice` on fixing it."""

    outcome: Outcome
    advice: str = ""
    error: BaseException | None = None
    looks_like_typo: bool = False
    is_surely_broken: bool = False
    absent: frozenset[str] | None = None  # the goals' metrics that a result did not even name

    @classmethod
    def of_error(cls, error: BaseException) -> Evaluation:
        outcome = Outcome("failed", reason=f"{type(error).__name__}: {error}")
        return cls(outcome, "If it fails only in places, return NaN there.", error, isinstance(error, _TYPOS))

    @classmethod
    def timed_out(cls, seconds: float, detail: str = "") -> Evaluation:
        return cls(Outcome("failed", reason=f"timed out after {seconds:g} s{detail}"))


@dataclass(frozen=True)
class Measured:
    """An objective that returns the metrics of some goals."""

    objective: Objective
    goals: Goals

    def __call__(self, argument: Any) -> Evaluation:
        return read(self.objective(argument), self.goals)


def read(returned: Any, goals: Goals) -> Evaluation:
    if isinstance(returned, Evaluation):  # from a program, which knows more of a failure than an exception says
        return returned
    if isinstance(returned, Generator):
        return Evaluation(Outcome("failed", reason="it returned a generator"), NEEDS_STEPS, is_surely_broken=True)
    metrics = goals.metrics_in(returned)
    outcome = Outcome.of(metrics, None, goals)
    if returned is None:
        return Evaluation(outcome, "It returned None, so it may lack a return statement. For a failure, return NaN.")
    if isinstance(returned, float) and outcome.state == "failed":
        return Evaluation(outcome)
    return Evaluation(outcome, absent=frozenset(goals).difference(metrics))


def evaluate(objective: Any, argument: Any, report: Report | None = None) -> Evaluation:
    """Call a `Measured` objective or, with `report`, a `Training`."""
    if report is not None:
        return objective(argument, report)
    try:
        return objective(argument)
    except Exception as error:
        return Evaluation.of_error(error)


def evaluate_remotely(objective: Any, argument: Any, report: Report | None = None) -> Evaluation:
    """Evaluate in a worker, so that the result can be pickled and `sys.exit` ends only the trial."""
    try:
        evaluation = evaluate(objective, argument, report)
    except SystemExit as error:
        evaluation = Evaluation.of_error(error)
    return evaluation if evaluation.error is None else replace(evaluation, error=remote_error(evaluation.error))


def remote_error(error: BaseException) -> RemoteError:
    return RemoteError("\n" + "".join(traceback.format_exception(error)))


def describe_exit(status: int) -> str:
    """Describe an exit status. Python gives a fatal signal as minus its number, and a shell as 128 plus it."""
    names = {member.value: member.name for member in signal.Signals}
    number = -status if status < 0 else status - 128
    name = names.get(number, f"signal {number}")
    if name == "SIGKILL":
        name += ", perhaps for lack of memory"
    if status < 0:
        return f"killed by {name}"
    return f"exit status {status}, as after {name}" if number in names else f"exit status {status}"
