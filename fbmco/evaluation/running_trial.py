"""The handle through which an objective learns about its trial and reports its steps."""

from __future__ import annotations

import math
import os
import threading
import time
from collections import UserDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from fbmco._utils.files import make_folder
from fbmco._utils.signals import raise_if_signalled
from fbmco._utils.types import Memory
from fbmco.errors import InvalidValue
from fbmco.problem import SECONDS, Goals
from fbmco.space.space import copied
from fbmco.state.outcome import read_attrs, read_report
from fbmco.trial import has_files

Report = tuple[int, dict[str, float]]
"""A step's number, from 1, and its metrics. `SECONDS` among them is the time since the last report was answered."""

Message = Report | Memory | None
"""A report, attributes that have changed, or nothing."""

Link = Callable[[Message], int | None]
"""Sends a message to the run. Returns the number of steps on record, or None if the trial is to stop.

Without a report, None means that another run has taken the trial over.
"""

Listener = Callable[[int, Message], int | None]
"""The run's end of a `Link`, which also gets the trial's number."""

_SHORTEST_LEASE = 0.1  # seconds
_current: ContextVar[RunningTrial | None] = ContextVar("fbmco_current_trial", default=None)


def current_trial() -> RunningTrial | None:
    """Get the trial that the calling objective is evaluating, to report its steps or save its checkpoints.

    A thread that the objective starts counts as outside the objective. Pass it the trial.

    Returns:
        The running trial, or None outside an objective.

    Examples:
        >>> import fbmco as fb
        >>> def train(params):
        ...     trial = fb.current_trial()
        ...     for epoch in range(1, 5):
        ...         if not trial.report(params["rate"] / epoch):  # pruned, or at its last step
        ...             break
        >>> result = fb.minimize(train, {"rate": fb.Real(0.1, 1)}, budget=2, steps=4)
        >>> len(result.trials[0].curve)
        4
    """
    return _current.get()


class Task(NamedTuple):
    """What a worker needs to know of one trial."""

    number: int
    argument: Any
    directory: str
    log: str = ""
    attrs: Memory | None = None
    worker: int = 0


class _Attrs(UserDict[str, Any]):
    """Each change goes to the run at once, so that a trial that hangs or crashes still has its run's URL."""

    def __init__(self, trial: RunningTrial, earlier: Memory) -> None:
        self.data, self._sent, self._trial = copied(earlier), copied(earlier), trial

    def __setitem__(self, name: str, value: Any) -> None:
        self.update({name: value})

    def __delitem__(self, name: str) -> None:
        raise InvalidValue("An attribute cannot be deleted. Set it to None.")

    def update(self, given: Any = (), /, **more: Any) -> None:
        if self._trial._pid != os.getpid():
            raise InvalidValue("Only the process that called the objective can set its trial's attrs.")
        self.data |= (changed := read_attrs(dict(given, **more), self.data))
        with self._trial._lock:
            if self._trial._link:
                self._trial._ask(changed)
                self._sent |= copied(changed)

    def setdefault(self, name: str, default: Any = None) -> Any:
        if name not in self:
            self[name] = default
        return self[name]

    def __ior__(self, given: Any) -> Any:  # type: ignore[misc]
        self.update(given)
        return self

    def unsent(self) -> Memory:
        """Return what no link has taken, such as a list that has since grown. A bad value must not cost the result."""
        changed: Memory = {}
        for name, value in self.data.items():
            with suppress(InvalidValue):
                changed |= read_attrs({name: value}, self._sent | changed)
        return {name: value for name, value in changed.items() if (name, value) not in self._sent.items()}


class RunningTrial:
    """The trial that an objective is evaluating. Get it from `current_trial()`, and pass it to callbacks and threads.

    Attributes:
        number: The trial's number in its study, from 0.
        worker: Its slot among the run's evaluations, from 0. A worker that is restarted keeps its slot.
        attrs: A dict of JSON values to keep with the trial, such as a run's URL. They are stored as they are set.
    """

    number: int
    worker: int
    attrs: _Attrs

    def __init__(self, task: Task, goals: Goals, link: Link | None, steps: int | None) -> None:
        vars(self).update(number=task.number, worker=task.worker, attrs=_Attrs(self, task.attrs or {}))
        self._directory = directory = task.directory
        self._log = task.log
        self._goals = goals
        self._link = link
        self._steps = steps
        self._pid: int | None = os.getpid()
        self._lock = threading.Lock()
        self._can_resume = bool(steps) and has_files(directory)  # now, before the objective writes anything
        self._step = 0
        self._has_ended = False
        self._link_error: Exception | None = None
        self._named: set[str] = set()
        self._started = self._clock = self._heard_at = time.perf_counter()

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name.startswith("_") or (name == "attrs" and value is self.attrs)):  # as after `attrs |= ...`
            raise InvalidValue(f'A running trial would not keep "{name}". Write current_trial().attrs["name"] = value.')
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"RunningTrial({self.number})"

    def __deepcopy__(self, memo: Any) -> RunningTrial:
        """Return the trial itself, as libraries copy the callbacks that hold it."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Pickle a trial that cannot report, so that a model can be saved with its callbacks."""
        kept = {name: getattr(self, name) for name in ("number", "worker", "_directory", "_step")}
        return kept | {"attrs": dict(self.attrs)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _pid=None, attrs=_Attrs(self, state.get("attrs", {})))

    @property
    def directory(self) -> Path:
        """The trial's own folder, for checkpoints and models. It is made on first use, and never emptied.

        If this job was suspended and another has taken the trial over, it is a spare folder beside that one.
        """
        if self._pid == os.getpid():
            with self._lock:
                self._check_is_held()
        make_folder(self._directory)
        return Path(self._directory)

    @property
    def step(self) -> int:
        """The number of steps on record.

        It starts at 0, unless the trial was interrupted and left files in its directory. An objective that reads it
        before its first report must then go on from that step. One that does not starts its learning curve again.
        """
        if self._pid == os.getpid():
            with self._lock:
                if self._can_resume and not self._has_ended:
                    self._step = self._send(None) or 0
        return self._step

    def report(self, value: Any) -> bool:
        """Record the training run's next step, and learn whether it is pruned.

        Args:
            value: The value at this step: a number or, with goals, a dict in which a metric that is left out keeps its
                last value.

        Returns:
            Whether to go on. False means that the trial was pruned, or has taken its last step.
                Later reports are ignored.

        Raises:
            InvalidValue: If the value is not what the goals ask for, the study has no `steps`, or this is not the
                process that called the objective.
        """
        if self._pid != os.getpid():
            raise InvalidValue(
                f"This copy of trial {self.number} cannot report. Report from the process that called the objective; "
                "in a distributed job, that is one rank."
            )
        if not self._steps:
            raise InvalidValue("This study has no steps to report. Give the length of a whole run, such as steps=50.")
        with self._lock:
            if not self._has_ended:
                raise_if_signalled()  # a framework may have swallowed Ctrl-C, and cut this step short
                metrics = read_report(value, self._goals)
                self._named.update(metrics)
                self._step += 1
                self._send((self._step, metrics | {SECONDS: self._seconds()}))
            return not self._has_ended

    def _seconds(self) -> float:
        """Return the objective's own time since its last report."""
        return time.perf_counter() - self._clock

    def _check_is_held(self) -> None:
        if self._link and time.perf_counter() - self._heard_at > _SHORTEST_LEASE and self._ask(None) is None:
            self._has_ended, self._link = True, None
            self._directory += "" if self._link_error else "-late"

    def _send(self, report: Report | None) -> int | None:
        self._can_resume = False
        on_record = self._ask(report)
        self._clock = time.perf_counter()
        if on_record is None:
            self._has_ended, self._heard_at = True, -math.inf  # it may have been pruned, or taken over
        return on_record

    def _ask(self, message: Message) -> int | None:
        assert self._link is not None
        try:
            return self._link(message)
        except Exception as error:  # such as a full disk, which the objective must not take for its own fault
            self._link_error = error
            return None
        finally:
            self._heard_at = time.perf_counter()

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Make this the current trial. Afterwards ignore its reports, and raise any error of the run's."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)
            self._has_ended = True
        with self._lock:  # another thread's report may be under way
            self._has_ended, self._link = True, None
        if self._link_error:
            raise self._link_error
