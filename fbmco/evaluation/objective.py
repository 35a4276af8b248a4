"""Call the objective, and turn its result or exception into an `Evaluation`."""

from __future__ import annotations

import functools
import inspect
import math
import signal
import time
import traceback
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from fbmco._utils.signals import raise_if_signalled, received_signal
from fbmco.errors import InvalidValue
from fbmco.evaluation.random_generators import Generators
from fbmco.evaluation.running_trial import Link, RunningTrial, Task
from fbmco.evaluation.script_settings import LibrarySettings
from fbmco.problem import Goals
from fbmco.runner import Ending
from fbmco.state.outcome import Outcome

Objective = Callable[[Any], Any]

_NEEDS_STEPS = "Give the length of a whole run, such as steps=50, or return one number."
_NEEDS_REPORTS = (
    "With steps=, it must yield a value after each step, or pass one to fbmco.current_trial().report. Do that, or "
    "drop steps=."
)
_NO_CHILDREN = (
    "The executor's workers cannot start processes. On Dask, call "
    'dask.config.set({"distributed.worker.daemon": False}) before you make the cluster.'
)
_SIGKILL = 9  # Windows has no name for it
_TYPOS = (NameError, AttributeError, ImportError, KeyError, TypeError, InvalidValue)


class RemoteError(Exception):
    """The traceback of an exception in a worker. The exception itself might not be picklable."""


@dataclass(frozen=True)
class Evaluation:
    """An outcome. A failure that may be a bug, and not a bad region, comes with `advice` on fixing it."""

    outcome: Outcome
    advice: str = ""
    error: BaseException | None = None  # with its traceback as a note, and none of the objects that it held
    place: str = ""  # where that was raised, for a message
    looks_like_typo: bool = False
    is_surely_broken: bool = False
    absent: frozenset[str] | None = None  # the goals' metrics that a result did not even name
    returned: frozenset[str] | None = None  # the metrics in a result that followed the steps, if there was one
    ending: Ending | None = None  # if its process was killed
    seconds: float | None = None  # since its start or its last report; None if the objective never came back

    @classmethod
    def of_error(cls, error: BaseException, verb: str = "return") -> Evaluation:
        # The first frame is that of the `Evaluator`.
        lines = traceback.format_exception(type(error), error, error.__traceback__ and error.__traceback__.tb_next)
        outcome = Outcome("failed", reason=f"{type(error).__name__}: {error}", traceback="".join(lines))
        frames = traceback.extract_tb(error.__traceback__, limit=-1)
        place = "".join(f" ({frame.filename}, line {frame.lineno})" for frame in frames)
        advice = f"If it fails only in places, {verb} NaN there."
        if "daemonic processes are not allowed" in str(error):
            return cls(outcome, _NO_CHILDREN, _without_references(error), place, is_surely_broken=True)
        return cls(outcome, advice, _without_references(error), place, isinstance(error, _TYPOS))

    @classmethod
    def timed_out(cls, seconds: float, detail: str = "") -> Evaluation:
        return cls(Outcome("failed", reason=f"timed out after {seconds:g} s{detail}"))


@dataclass
class Evaluator:
    """An objective with its goals, as every kind of pool calls it."""

    objective: Objective
    goals: Goals
    steps: int | None
    generators: Generators = field(default_factory=Generators)  # pickled with the objective, they remain its own
    libraries: LibrarySettings = field(default_factory=LibrarySettings)

    def __call__(self, task: Task, link: Link | None) -> Evaluation:
        """Evaluate a trial. After steps, a success without metrics means that they are the result."""
        trial = RunningTrial(task, self.goals, link, self.steps)
        with trial._running():
            try:
                returned = self.objective(task.argument)
                evaluation = self._after_steps(returned, trial) if self.steps else read(returned, self.goals)
            except Exception as error:
                evaluation = Evaluation.of_error(error, "report" if self.steps else "return")
            finally:
                raise_if_signalled()  # whatever the objective has made of it, its result is not whole
        details: Any = {"attrs": trial.attrs.unsent(), "seconds": time.perf_counter() - trial._started}
        return replace(evaluation, outcome=replace(evaluation.outcome, **details), seconds=trial._seconds())

    def _after_steps(self, returned: Any, trial: RunningTrial) -> Evaluation:
        if isinstance(returned, Evaluation):
            return returned
        if is_generator := isinstance(returned, Iterator):
            returned = self._report_each(returned, trial)
        if not trial._step:
            if isinstance(returned, float) and math.isnan(returned):  # it has declined these params
                return read(returned, self.goals)
            reason = "it yielded nothing" if is_generator else f"it returned {repr(returned)[:200]}"
            outcome = Outcome("failed", reason=reason)
            return Evaluation(outcome, _NEEDS_REPORTS, looks_like_typo=True, is_surely_broken=not is_generator)
        unnamed = frozenset(self.goals).difference(trial._named) if trial._named else None
        if returned is None:
            return Evaluation(Outcome("done"), absent=unnamed)
        named = frozenset(self.goals.metrics_in(returned))
        return replace(read(returned, self.goals), absent=unnamed and unnamed - named, returned=named)

    def _report_each(self, values: Iterator[Any], trial: RunningTrial) -> Any:
        """Report what a generator yields, and return what it returns. After a whole run it is left to finish."""
        try:
            while trial.report(next(values)):
                pass
            if trial._step == self.steps:
                next(values)
            return None
        except StopIteration as end:
            return end.value
        finally:
            getattr(values, "close", lambda: None)()


def read(returned: Any, goals: Goals) -> Evaluation:
    if isinstance(returned, Evaluation):  # from a program, which knows more of a failure than an exception says
        return returned
    if isinstance(returned, Generator):
        return Evaluation(Outcome("failed", reason="it returned a generator"), _NEEDS_STEPS, is_surely_broken=True)
    metrics = goals.metrics_in(returned)
    outcome = Outcome.of(metrics, None, goals)
    if returned is None:
        return Evaluation(outcome, "It returned None, so it may lack a return statement. For a failure, return NaN.")
    if isinstance(returned, float) and outcome.state == "failed":
        return Evaluation(outcome)
    return Evaluation(outcome, absent=frozenset(goals).difference(metrics))


def check_does_not_yield(objective: Objective) -> None:
    while isinstance(objective, functools.partial):
        objective = objective.func
    if any(map(inspect.isgeneratorfunction, (inspect.unwrap(objective), type(objective).__call__))):
        raise InvalidValue(f"The objective yields its values. {_NEEDS_STEPS}")


def evaluate_remotely(evaluator: Evaluator, task: Task, link: Link | None) -> Evaluation:
    """Evaluate in a worker, so that the result can be pickled and `sys.exit` ends only the trial."""
    evaluator.generators.branch(task.number)
    try:
        with evaluator.libraries.applied():
            evaluation = evaluator(task, link)
    except SystemExit as error:
        evaluation = replace(Evaluation.of_error(error), ending="signal" if received_signal() else None)
    return evaluation if evaluation.error is None else replace(evaluation, error=remote_error(evaluation.error))


def remote_error(error: BaseException) -> RemoteError:
    return RemoteError("\n" + "".join(traceback.format_exception(error)))


def _without_references(error: BaseException) -> BaseException:
    """Copy an exception's type and texts. Its frames and its attributes could keep a large model in memory."""
    text = "".join(traceback.format_exception(error))
    try:
        copy = type(error).__new__(type(error))
        copy.args = tuple(each if isinstance(each, str | int | float) else repr(each)[:200] for each in error.args)
    except Exception:  # its type needs arguments
        return RemoteError(f"\n{text}")
    copy.add_note(text)
    return copy


def ending_of(status: int) -> Ending | None:
    """Tell from an exit status whether a process was told to end, or killed."""
    number = -status if status < 0 else status - 128
    return "signal" if number == signal.SIGTERM else "crash" if number == _SIGKILL else None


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
