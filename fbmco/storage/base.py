"""The storage interface: an ordered log of transactions."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fbmco._utils.types import Memory
from fbmco.problem import Problem
from fbmco.storage.heartbeats import Heartbeats
from fbmco.trial import Trial

Position = Any
"""A place in a log. Only the storage that returned it knows what it means. None is the start."""


class Step(NamedTuple):
    """One report of a trial. A first step starts its learning curve again."""

    trial: int
    step: int  # from 1
    metrics: dict[str, float]  # NaN where a metric has no value


@dataclass
class Transaction:
    """Changes to a study that take effect together or not at all. A field that is None stays as it is.

    Each change states a whole new value, so applying one twice does no harm.
    """

    trials: dict[int, Trial] = field(default_factory=dict)  # new or replaced, by number
    steps: list[Step] = field(default_factory=list)
    name: str | None = None
    problem: Problem | None = None
    space_since: int | None = None
    goals_since: int | None = None
    settings: Memory | None = None
    memory: Memory | None = None
    screening: Memory | None = None
    headings: Memory | None = None
    trial_directories: str | None = None
    folder_suffix: str | None = None

    def __bool__(self) -> bool:
        return bool(self.trials or self.steps or self.values)

    @property
    def values(self) -> dict[str, Any]:
        """The fields that it sets, apart from trials and steps."""
        return {name: v for name, v in vars(self).items() if v is not None and name not in ("trials", "steps")}

    def put(self, trial: Trial) -> Trial:
        self.trials[trial.number] = trial
        return trial


class Storage(ABC):
    """The log of one study. Any number of processes may read it, and append to it if they have read it all.

    That condition is all the coordination that a study needs, so a backend can do without locks.
    """

    title = ""  # for people: the last part of its path, or its name in a database
    address: str | None = None  # equal for two objects that open the same study
    heartbeats: Heartbeats | None = None  # where runs renew their leases, if other processes can see the study
    longest_renewal = 5.0  # seconds between heartbeats
    is_safe_across_hosts = False

    @abstractmethod
    def exists(self) -> bool:
        """Return whether the log has a first transaction."""

    @abstractmethod
    def read(self, after: Position) -> tuple[list[Transaction], Position]:
        """Return the transactions after a position, and the new position. They may be merged, or repeat older ones."""

    @abstractmethod
    def append(self, transaction: Transaction, after: Position) -> Position | None:
        """Write durably and return the new position, or None, without writing, if the log goes on beyond `after`."""

    def check_no_other_host(self) -> None:  # noqa: B027
        """Refuse to go on if another host is using a storage that only one may use at a time."""

    def default_trial_directories(self, name: str) -> str:
        """Return the folder for the trials' directories, if the user names none. `name` is the study's."""
        with suppress(OSError):  # the working directory may be gone
            return os.path.abspath(os.path.join("fbmco-trials", name))
        return os.path.join("fbmco-trials", name)

    def lock(self, timeout: float | None = None) -> AbstractContextManager[None]:
        """Keep other writers waiting until the next `append`, which spares retries. A backend may do nothing.

        `timeout` limits the seconds for which this, and the calls inside it, wait for the storage.
        """
        return nullcontext()
