"""One evaluation of the objective."""

from __future__ import annotations

import contextlib
import os
import re
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fbmco._utils.files import make_folder, retrying, temporary_folder
from fbmco._utils.types import Memory, Params
from fbmco.errors import InvalidValue
from fbmco.problem import SECONDS, VALUE, Cost, Goals, LearningCurve, Steps
from fbmco.provenance import GenerationRecord, Role
from fbmco.runner import Attempt, Runner
from fbmco.space.nesting import Nesting
from fbmco.space.space import copied

State = Literal["pending", "done", "stopped", "failed", "excluded"]
WITH_RESULT = ("done", "stopped")
FINISHED = (*WITH_RESULT, "failed")
# The kinds of `reason` that the code acts on. A trial is excluded for a "broken objective" when no call worked.
Fault = Literal["missing metric", "broken objective", "error after pruning"]
_NO_CURVE = LearningCurve(Steps(1), Goals.of(None))
_FLAT = Nesting()


class _ReadOnly(dict[str, Any]):
    """A copy that refuses changes, which would otherwise vanish."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise InvalidValue("A trial's attrs are a copy. Change them with loop.annotate(trial, attrs={...}).")

    __setitem__ = __delitem__ = update = setdefault = _refuse

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


@dataclass(frozen=True)
class Correction:
    """A trial's record as it was before a change.

    Attributes:
        at: The time of the change, in seconds since the Unix epoch.
        state: The earlier state.
        params: The earlier params.
        value: The earlier value.
        stderr: Its standard error.
        reason: The earlier reason for a failure, pruning or exclusion.
        metrics: The earlier metrics, by name.
        stderrs: Their standard errors, by name.
    """

    at: float
    state: State
    params: Params
    value: float | None
    stderr: float | None
    reason: str | None
    metrics: dict[str, Any] = field(default_factory=dict, compare=False)
    stderrs: dict[str, float] = field(default_factory=dict)


@dataclass(repr=False, slots=True)
class Trial:
    """The record of one evaluation. The loop keeps it up to date; use `tell` rather than changing it.

    Attributes:
        number: Its place in the study, from 0.
        origin: What proposed it, such as "design", or "told" if it was never asked for.
        state: "pending", "done", "stopped" (pruned or interrupted), "failed" or "excluded".
        value: The objective's value, or with goals the first objective's. None if it has none.
        stderr: The standard error of `value`, if one was told.
        reason: Why it failed, was pruned or excluded, or lacks a metric.
        note: The text that was told with it.
        created_at: When it was asked for, or else told, in seconds since the Unix epoch.
        finished_at: When it ended, likewise. None while it is pending.
        corrections: Its earlier records, oldest first, if its result or its params were changed.
        log_density: The log density of the distribution that it was drawn from, if any; 0 is uniform.
        expected_gain: Its expected improvement when it was proposed, in the objective's units, if a model gave one.
        expected_cost: Its predicted cost when it was proposed, if the budget is a `Cost`.
        diagnostics: What the strategy noted for you, such as a temperature, as JSON data.
        feasible: False if its params break a constraint, or it has ended without meeting every outcome constraint.
        metrics: Every recorded metric by name, as a number or an array. Without goals the one metric is "value".
        stderrs: The metrics' standard errors, by name, where they were told.
        traceback: Where the objective raised an exception, as text, or None.
        seconds: How long the objective took in its last attempt, or None if no run has evaluated it.
    """

    number: int
    _params: Params
    origin: str
    state: State = "pending"
    value: float | None = None
    stderr: float | None = None
    reason: str | None = None
    note: str | None = None
    created_at: float = field(default_factory=time.time, compare=False)
    finished_at: float | None = field(default=None, compare=False)
    corrections: tuple[Correction, ...] = ()
    log_density: float | None = None
    expected_gain: float | None = None
    expected_cost: float | None = None
    diagnostics: Memory = field(default_factory=dict)
    _role: Role | None = None
    _generation: GenerationRecord | None = None  # if it is the first of one
    _abandons: int | None = None  # if it starts a new search, the number of the last one's best trial
    _fault: Fault | None = field(default=None, compare=False)
    _earlier_notes: list[str] | None = None
    _whole_run: int | None = None  # the steps of one when it was completed, if runs have since been made longer
    _runner: Runner | None = field(default=None, compare=False)  # the run that is evaluating it
    _attempts: tuple[Attempt, ...] = field(default=(), compare=False)  # the earlier ones
    _is_queued: bool = False  # by `enqueue` or `retry`, and not yet started
    _folder: str | None = field(default=None, compare=False)  # its directory's name, if it was copied from a study
    feasible: bool = True
    metrics: dict[str, Any] = field(default_factory=dict, compare=False)
    stderrs: dict[str, float] = field(default_factory=dict)
    _allowed: bool = True  # whether its params satisfy the space's constraints, as told ones need not
    _violation: float = 0.0  # of the strategy's own constraints
    _is_checked: bool = True  # False while those two are unknown, for want of the constraints' code
    _curve: LearningCurve = field(default_factory=lambda: _NO_CURVE)  # the study's own
    _costed_by: Cost | None = field(default=None, compare=False)
    _at_target_fidelity: bool = True
    _has_todays_parameters: bool = True  # False if it had one that the space has dropped
    _can_answer: bool = False  # if it is feasible too; `Study` decides it
    _directory: str = field(default="", compare=False)
    _is_on_disk: bool = field(default=False, compare=False)  # whether its study has a place for files
    _nesting: Nesting = field(default=_FLAT, compare=False)
    _attrs: Memory | None = None
    traceback: str | None = field(default=None, compare=False)
    seconds: float | None = field(default=None, compare=False)

    @property
    def params(self) -> Params:
        """A copy of the params, nested as the space is, with its constants."""
        return self._nesting.nested(copied(self._params))

    @property
    def attrs(self) -> dict[str, Any]:
        """What was attached to it, such as a run's URL. Change them with `BOLoop.annotate`."""
        return _ReadOnly(copied(self._attrs or {}))

    @property
    def log(self) -> Path | None:
        """The file with what its evaluation has printed, or None if there is none."""
        return Path(self._log) if os.path.isfile(self._log) else None

    @property
    def _log(self) -> str:
        """Beside its directory, in which any file is taken for a checkpoint. A study in memory leaves none behind."""
        folder, name = os.path.split(self._directory)
        return os.path.join(folder if self._is_on_disk else temporary_folder(), f"{name}.log")

    @property
    def curve(self) -> list[float]:
        """The learning curve: the first objective at each step, or NaN where it had no value."""
        return self._curve.values()

    @property
    def curves(self) -> dict[str, list[float]]:
        """The learning curve of every metric that was reported."""
        names = dict.fromkeys(name for report in self._curve.reports for name in report)
        return {name: self._curve.values(name) for name in names}

    @property
    def best_step(self) -> int | None:
        """The step, from 1, that the trial's metrics come from. None if they are not those of a step."""
        if self.metrics.keys().isdisjoint(self._curve.kept):
            return None
        results = [
            (values, self.metrics[name])
            for name, values in self.curves.items()
            if name in self.metrics.keys() - {SECONDS}
        ]
        steps = (self._curve.kept_step, *range(len(self._curve), 0, -1))
        return next((s for s in steps if all(np.array_equal(values[s - 1], own) for values, own in results)), None)

    @property
    def cost(self) -> float | None:
        """What it has cost so far. None if that is unknown, or the study's budget is no `Cost`."""
        if self._costed_by is None:
            return None
        # Its metrics may be those of an early step.
        known = (self._costed_by.of(metrics) for metrics in (self.metrics, self._curve.latest))
        return max((cost for cost in known if cost is not None), default=None)

    @property
    def directory(self) -> Path:
        """The trial's own folder, for checkpoints and models. It is made on first use, and never emptied."""
        with contextlib.suppress(OSError):  # a study on a read-only disk can still be read
            make_folder(self._directory)
        return Path(self._directory)

    @property
    def suggested(self) -> Params:
        """The proposed params, which differ from `params` if others were really used."""
        return self._nesting.nested(copied(self._suggested))

    @property
    def _suggested(self) -> Params:
        return self.corrections[0].params if self.corrections else self._params

    @property
    def _has_failed(self) -> bool:
        """Also if it had been pruned by then. Its steps still teach the model, but it may not have saved its own."""
        return self.state == "failed" or self._fault == "error after pruning"

    @property
    def short_reason(self) -> str | None:
        """The first line of `reason`, which may go on with a program's output."""
        return self.reason and self.reason.partition("\n")[0]

    def __repr__(self) -> str:
        outcome = f"value={self.value}" if self.metrics.keys() <= {VALUE, SECONDS} else f"metrics={brief(self.metrics)}"
        outcome = outcome if self.state == "done" else f"stopped, {outcome}" if self.state == "stopped" else self.state
        outcome += f", {len(self._curve)} steps" if self._curve else ""
        reason = f", reason={self.short_reason!r}" if self.reason else ""
        infeasible = "" if self.feasible else ", infeasible"
        return f"Trial({self.number}, {self._params}, {outcome}{reason}{infeasible}, origin={self.origin!r})"


def told_trial(number: int, params: Params) -> Trial:
    """Make the trial for a result that was never asked for."""
    return Trial(number, params, "told", _role="told", _is_checked=False)


def has_files(directory: str) -> bool:
    """Return whether a trial's directory holds anything, which is taken for a checkpoint."""
    try:
        return bool(retrying(lambda: os.listdir(directory)))
    except OSError:
        return False


def kind_of_failure(reason: str) -> str:
    """Group reasons for people: by what comes before any details, such as an exception's type, without its numbers."""
    return re.sub(r"\d+", "", reason.partition(":")[0])


def brief(metrics: dict[str, Any]) -> str:
    """Format metrics on one line, with each array as its size."""
    return "{" + ", ".join(f"{name!r}: {shown(value)}" for name, value in metrics.items()) + "}"


def shown(metric: Any) -> str:
    return f"{metric:.7g}" if isinstance(metric, float) else f"<{metric.size} values>"


def in_words(values: dict[str, Any]) -> str:
    """Format params or metrics without Python syntax."""
    return ", ".join(
        f"{name} {shown(value) if isinstance(value, float) or hasattr(value, 'shape') else value}"
        for name, value in values.items()
    )
