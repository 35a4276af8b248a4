"""A study's trials as arrays, from which a strategy's history is built without copying."""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.checks import is_rounded
from fbmco._utils.types import Array, Memory
from fbmco.problem import Goals, MetricTable
from fbmco.provenance import GenerationRecord, Role
from fbmco.space import Space
from fbmco.space.sampling import keys
from fbmco.trial import WITH_RESULT, Trial

_MASKS = ("pending", "ignored", "feasible", "incomplete", "allowed", "can_answer")
_ROUNDED_AGREEMENTS = 4  # that show an objective to be exact
_REPLICATES_COMPARED = 8  # the latest ones at a point, so that a thousand replicates cost no more than a few


class TrialArrays:
    """Arrays by name, with a row for each trial. Adding a row, or finishing a pending one, takes constant time."""

    def __init__(self, space: Space, goals: Goals) -> None:
        self._goals = goals
        residuals = len(goals.residuals({})) if goals.matches else 0
        widths = {"x": len(space), "values": len(goals.columns), "stderr": len(goals.columns), "residuals": residuals}
        self._arrays: dict[str, np.ndarray] = {name: np.empty((64, width)) for name, width in widths.items()}
        self._arrays |= {name: np.empty(64) for name in ("log_density", "violation", "cost")}
        self._arrays |= {name: np.empty(64, dtype=bool) for name in _MASKS}
        self._table: MetricTable | None = None  # kept until the next change, with the ranking that it has worked out
        self._first_result: Array | None = None
        self._constant_at: set[bytes] | None = set()  # the points with a result, until two results differ
        self.origins: list[str] = []
        self.roles: list[Role | None] = []
        self.diagnostics: dict[int, Memory] = {}
        self.generations: dict[int, GenerationRecord] = {}
        self.restarts: dict[int, int] = {}
        self.noisy: bool | None = None  # as replicates and standard errors show
        self._agreements = 0
        self.seen: dict[bytes, list[int]] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a read-only view, which is valid until the next change."""
        view = self._arrays[name][: len(self.origins)]
        view.flags.writeable = False
        return view

    @property
    def table(self) -> MetricTable:
        self._table = self._table or self._goals.table(self["values"], self["stderr"], self["allowed"])
        return self._table

    @property
    def equal_results(self) -> int:
        """The number of different points with a result if all those results are equal, and otherwise 0."""
        return len(self._constant_at or ())

    def set_row(self, trial: Trial, point: Array | None, in_this_space: bool) -> None:
        """Add a trial, or update a pending one. The search ignores one without a `point`."""
        row, goals, arrays = trial.number, self._goals, self._arrays
        if row == len(self.origins):
            self._add_row(trial, in_this_space)
        elif row in self.seen.get(key := self._key(row), ()):
            self.seen[key].remove(row)
            if not self.seen[key]:
                del self.seen[key]
        counts = point is not None
        is_done = counts and trial.state in WITH_RESULT
        self._table = None
        arrays["x"][row] = 0.5 if point is None else point
        arrays["values"][row] = goals.row(goals.with_squares(trial.metrics)) if is_done else math.nan
        arrays["stderr"][row] = goals.row(trial.stderrs) if is_done else math.nan
        if goals.matches:
            arrays["residuals"][row] = goals.residuals(trial.metrics)
        # A metric that old records lack says nothing against their params.
        # Nor does one that a run would have given had it not been pruned.
        has_fault = trial._fault == "missing metric" and trial._role != "told" and trial.state != "stopped"
        arrays["incomplete"][row] = has_fault and np.isnan(arrays["values"][row]).any()
        arrays["violation"][row] = trial._violation if trial._allowed else math.inf
        arrays["allowed"][row] = trial._allowed and not trial._violation
        arrays["can_answer"][row] = trial._can_answer
        has_density = counts and in_this_space and trial.log_density is not None
        arrays["log_density"][row] = trial.log_density if has_density else math.nan
        arrays["pending"][row] = counts and trial.state == "pending"
        arrays["ignored"][row] = not counts
        arrays["cost"][row] = math.nan if (cost := trial.cost) is None else cost
        arrays["feasible"][row] = trial.feasible
        if counts and trial._has_todays_parameters:  # or it is no replicate of what else is at its point
            self.seen.setdefault(key := self._key(row), []).append(row)
            if is_done:
                self._detect_noise(trial, self.seen[key])
                self._detect_constant(arrays["values"][row], key)

    def _add_row(self, trial: Trial, in_this_space: bool) -> None:
        if trial.number == len(self._arrays["x"]):
            self._arrays.update({name: np.concatenate([array, array]) for name, array in self._arrays.items()})
        self.origins.append(trial.origin)
        self.roles.append(trial._role)
        if not in_this_space:
            return
        if trial.diagnostics:
            self.diagnostics[trial.number] = trial.diagnostics
        if trial._generation:
            self.generations[trial.number] = trial._generation
        if trial._abandons is not None:
            self.restarts[trial.number] = trial._abandons

    def _detect_noise(self, trial: Trial, replicates: list[int]) -> None:
        if any(error > 0 for name, error in trial.stderrs.items() if name in self._goals):
            self.noisy = True
        for column in self._arrays["values"][replicates[-_REPLICATES_COMPARED:]].T.tolist():
            values = [value for value in column if not math.isnan(value)]
            if values and not math.isclose(min(values), max(values), rel_tol=1e-12):
                self.noisy = True
            elif len(values) > 1 and self.noisy is None:
                # Rounded values may agree by chance, or at a setting where nothing happens at all.
                self._agreements += 1
                if trial._role == "noise check" or not is_rounded(values[0]) or self._agreements >= _ROUNDED_AGREEMENTS:
                    self.noisy = False

    def _detect_constant(self, result: Array, key: bytes) -> None:
        if self._first_result is None:
            self._first_result = result.copy()
        if self._constant_at is not None and np.array_equal(result, self._first_result, equal_nan=True):
            self._constant_at.add(key)
        else:
            self._constant_at = None

    def _key(self, row: int) -> bytes:
        return keys(self._arrays["x"][row : row + 1])[0]
