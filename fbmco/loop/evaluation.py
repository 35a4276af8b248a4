"""Calling the objective, here or in a worker."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psutil

from fbmco.errors import InvalidValue
from fbmco.study.trial import Outcome

Objective = Callable[[Any], Any]
_TYPOS = (NameError, AttributeError, ImportError, KeyError, TypeError, InvalidValue)
_objective: Objective  # in a local worker, which receives it once


class RemoteError(Exception):
    """The traceback of an exception in a worker. The exception itself might not survive the journey."""


@dataclass(frozen=True)
class Evaluation:
    outcome: Outcome
    error: BaseException | None = None
    looks_like_typo: bool = False

    @classmethod
    def of_error(cls, error: BaseException, reason: str = "") -> Evaluation:
        reason = reason or f"{type(error).__name__}: {error}"
        return cls(Outcome("failed", reason=reason), error, isinstance(error, _TYPOS))


def evaluate(objective: Objective, argument: Any) -> Evaluation:
    try:
        return Evaluation(Outcome.of(objective(argument)))
    except Exception as error:
        return Evaluation.of_error(error)


def evaluate_remotely(objective: Objective, argument: Any, token: str = "") -> Evaluation:
    """`token` makes each call distinct, as Dask would otherwise answer a replicate from its cache."""
    try:
        evaluation = evaluate(objective, argument)
    except SystemExit as error:
        evaluation = Evaluation.of_error(error)
    if evaluation.error is None:
        return evaluation
    text = "".join(traceback.format_exception(evaluation.error))
    return Evaluation(evaluation.outcome, RemoteError("\n" + text), evaluation.looks_like_typo)


def prepare_worker(parent: int) -> None:
    # The parent decides what Ctrl-C ends. A handler, unlike SIG_IGN, is not passed on to programs.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()


def load_objective(pickled: bytes) -> None:
    import cloudpickle

    global _objective
    _objective = cloudpickle.loads(pickled)


def evaluate_loaded(argument: Any) -> Evaluation:
    return evaluate_remotely(_objective, argument)


def kill_descendants(pid: int) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        for child in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                child.kill()


def _die_with(parent: int) -> None:
    """A parent that is killed outright cannot end its workers, so they watch for that."""
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    kill_descendants(os.getpid())
    os._exit(1)
