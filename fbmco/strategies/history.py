"""The view of a study that a strategy gets, and how it is built."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmco._utils.types import Array, Mask, Memory, Rng
from fbmco.errors import SpaceExhausted
from fbmco.problem import MetricTable
from fbmco.provenance import GenerationRecord, Role
from fbmco.pruning import Pruner
from fbmco.space import Space, sample
from fbmco.space.sampling import is_new, sample_new
from fbmco.state.study import Study
from fbmco.surrogates import Data

_OVERTAKEN = 32


@dataclass(frozen=True)
class History:
    """A study as a strategy sees it: read-only arrays with a row for each of its n trials, in order.

    Values are always to be minimised, so maximised ones are negated.

    Attributes:
        space: The search space, with any values fixed that this ask holds.
        x: The points, shape (n, d). Told ones may lie outside the unit cube.
        y: The values, shape (n,); NaN unless the trial is done or pruned. A pruned one has its forecast. With several
            goals it is a ranking by all the `metrics`, feasible trials first.
        stderr: The values' standard errors, shape (n,); NaN where unknown.
        log_density: The log density that each point was drawn with, shape (n,); NaN unless it was drawn at random.
        pending: A mask of the trials that wait for a result.
        ignored: A mask of the trials that are excluded, or have a choice that the space has lost.
        origins: What proposed each trial, in words.
        seen: The rows at each distinct point, by a hashable key of the point.
        diagnostics: What proposals noted, by row, for the trials that have any.
        feasible: A mask of the trials' `feasible`.
        allowed: A mask of the trials whose params break no constraint, and that nothing else rules out as the answer.
        violation: How far each trial's params break constraints, shape (n,); 0 where they break none.
        roles: The `role` of each trial's proposal.
        generations: The `generation` of the proposals that have one, by row.
        restarts: The row that each restart `abandons`, by the restart's own row.
        noisy: Whether the values are noisy, or None if that is unknown.
        budget: The planned number of trials, if it is known.
        metrics: With several goals, a table with a column for each, the objectives first. Otherwise None.
        incomplete: A mask of the trials that are done, but whose evaluation failed for some metric.
        residuals: A calibration's residuals, shape (n, length). The first objective is their sum of squares.
        saved: The share of the trials' cost that pruning has saved.
        prior: The log prior of the warm start and the cost, if any: a function of points, to add to a log acquisition.
        regressors: What earlier studies predict, as in `Data`.
    """

    space: Space
    x: Array
    y: Array
    stderr: Array
    log_density: Array
    pending: Mask
    ignored: Mask
    origins: Sequence[str]
    seen: Mapping[bytes, Sequence[int]]
    diagnostics: Mapping[int, Memory]
    feasible: Mask
    allowed: Mask
    violation: Array
    roles: Sequence[Role | None]
    generations: Mapping[int, GenerationRecord]
    restarts: Mapping[int, int]
    noisy: bool | None = None
    budget: int | None = None
    metrics: MetricTable | None = None
    incomplete: Mask | None = None
    residuals: Array | None = None
    saved: float = 0.0
    prior: Callable[[Array], Array] | None = None
    regressors: Callable[[Array], Array] | None = None

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def done(self) -> Mask:
        """A mask of the trials that have a value."""
        return ~np.isnan(self.y)

    @cached_property
    def usable(self) -> Mask:
        """Trials whose values say something about the objective's shape."""
        usable = self.done.copy()
        usable[self.done] = self.metrics is not None or ~_penalties(self.y[self.done])
        return usable

    @cached_property
    def failed(self) -> Mask:
        """Trials that failed, or returned a penalty that stands for failure, in any metric."""
        failed = ~(self.usable | self.pending | self.ignored)
        if self.metrics and self._learnable:
            failed |= self.usable & np.any(np.isnan(self._learnable.values) != np.isnan(self.metrics.values), axis=1)
        return failed if self.incomplete is None else failed | (self.incomplete & self.usable)

    @cached_property
    def in_flight(self) -> Mask:
        """The pending trials, without those that so many results have overtaken that they may never be told."""
        return self.pending & (np.cumsum(self.done[::-1])[::-1] < max(_OVERTAKEN, 3 * self.pending.sum()))

    @property
    def objectives(self) -> int:
        """The number of objectives."""
        return self.table.objectives

    @cached_property
    def table(self) -> MetricTable:
        """The `metrics`, or `y` as a table of one column where that is the only one."""
        if self.metrics:
            return self.metrics
        unlimited = np.full(1, np.inf)
        return MetricTable(self.y[:, None], self.stderr[:, None], self.allowed, -unlimited, unlimited, 1)

    @cached_property
    def contenders(self) -> Mask:
        """The finished trials that are allowed or, if none is, those that break the constraints least."""
        if (allowed := self.done & self.allowed).any():
            return allowed
        violation = np.where(self.done & (self.violation > 0), self.violation, np.inf)
        return self.done & (violation == violation.min(initial=np.inf))

    @cached_property
    def best(self) -> int:
        """The row of the incumbent: the best finished trial, of the feasible ones if there are any."""
        return int(np.where(self.contenders, self.y, np.inf).argmin())

    @property
    def left(self) -> int | None:
        """How many more trials the budget allows, if there is one."""
        return None if self.budget is None else self.budget - len(self) + int(self.ignored.sum())

    @property
    def informative(self) -> bool:
        """Whether there are two different values to learn from."""
        if self._learnable:
            return self._learnable.take(self.usable).informative
        return bool(self.usable.any() and np.ptp(self.y[self.usable]) > 0)

    def data(self, warm_start: Memory | None = None) -> Data:
        """Collect the `usable` trials, to fit a surrogate to.

        Args:
            warm_start: The `memory` of an earlier posterior, from which the fit may start.

        Returns:
            The training data.
        """
        rows = self.usable
        hint = warm_start if isinstance(warm_start, dict) else {}
        every = Data(self.space, self.x, self.y, self.stderr, self.noisy, hint, self.attainable, self._learnable)
        data = replace(every, residuals=self.residuals, regressors=self.regressors).take(rows)
        if self.space.target_fidelity and len(data):  # or values at a flattering level would compress the target's
            return replace(data, resolution=float(data.y[data.best] - data.y.min()))
        return data

    @cached_property
    def _learnable(self) -> MetricTable | None:
        """The metrics, with each penalty as a missing value."""
        table = self.metrics
        if table is None:
            return None
        values = table.values.copy()
        can_be_penalty = (np.arange(values.shape[1]) < table.objectives) | (values > table.upper)
        for column, eligible in zip(values.T, can_be_penalty.T, strict=True):
            known = np.flatnonzero(~np.isnan(column))
            column[known[_penalties(column[known]) & eligible[known]]] = np.nan
        return replace(table, values=values)

    @property
    def attainable(self) -> Mask:
        """Trials whose points could be proposed now. A better value elsewhere must not be the one to beat."""
        attainable = self.allowed & np.all(np.abs(self.x - 0.5) <= 0.5 + 1e-9, axis=1)
        return attainable & self.space.has_held_values(self.x)

    def each_metric(self) -> list[History]:
        """Split the history by metric.

        Returns:
            A single-metric history for each column of `metrics`, or only this one if there are none.
        """
        if self.metrics is None:
            return [self]
        columns = enumerate(zip(self.metrics.values.T, self.metrics.stderr.T, strict=True))
        return [self.of_one_metric(y, stderr, None if column else self.residuals) for column, (y, stderr) in columns]

    def of_one_metric(self, y: Array, stderr: Array, residuals: Array | None = None) -> History:
        """Put one metric in place of all.

        Args:
            y: Its values, shape (n,). A finished trial that has NaN here is ignored.
            stderr: Their standard errors, shape (n,).
            residuals: Its residuals, shape (n, length), if it is a sum of squares.

        Returns:
            A history of the same trials.
        """
        ignored = self.ignored | (self.done & np.isnan(y))
        return replace(self, y=y, stderr=stderr, ignored=ignored, metrics=None, incomplete=None, residuals=residuals)

    def pending_or_failed_near(self, point: Array, most: int = 64) -> Array:
        """Choose the pending and failed points at which to fantasise values.

        Args:
            point: The point of interest, shape (d,).
            most: The greatest number to keep, nearest first, which bounds the cost.

        Returns:
            Points of shape (k, d).
        """
        x = self.x[self.pending | self.failed]
        return x if len(x) <= most else x[np.argsort(np.sum((x - point) ** 2, axis=1), kind="stable")[:most]]

    def worth_trying(self, x: Array) -> Mask:
        """Find the points that are not duplicates of a trial.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            A mask of shape (n,), which is all true under noise.
        """
        return np.ones(len(x), dtype=bool) if self.noisy else is_new(x, self.seen)

    def random_points(self, count: int, rng: Rng) -> Array:
        """Draw uniform feasible points: new ones, unless none is left and there is noise.

        Args:
            count: The most points to draw.
            rng: The random generator.

        Returns:
            From 1 to `count` points, shape (k, d).

        Raises:
            SpaceExhausted: If every point has been tried, and there is no noise.
        """
        try:
            return sample_new(self.space, count, self.seen, rng)
        except SpaceExhausted:
            if not self.noisy:
                raise
            return sample(self.space, count, rng)


def build_history(study: Study, noisy: bool | None = None, budget: int | None = None) -> History:
    """Build the history for a model. A pruned trial has the value that it was forecast to reach, with its error."""
    if study.problem.steps is None:
        return observed_history(study, noisy, budget)
    arrays, goals = study.arrays, study.goals
    values, stderr = arrays["values"].copy(), arrays["stderr"].copy()
    pruned = [row for row in _cut_short(study) if not arrays["ignored"][row]]
    for column, forecast in enumerate(pruner_of(study).forecasts if pruned else []):
        ends, errors = forecast.ends()
        sign, losses = goals.signs[column], goals.signs[column] * values[:, column]
        rows = [row for row in pruned if column < len(goals.objectives) or not _is_feasible_for_good(study, row)]
        ends = np.fmin(losses, ends) if forecast.monotone else np.where(np.isnan(ends), losses, ends)
        values[rows, column] = sign * ends[rows]
        # One that was imported, or interrupted at once, has no forecast, and says little.
        known = losses[~np.isnan(losses)]
        spread = np.ptp(known[~_penalties(known)]) if len(known) else np.nan
        stderr[rows, column] = np.where(errors == 0, np.nan, np.nan_to_num(errors, nan=spread))[rows]
    skipped = sum(study.whole_run - study.spent_on(study.trials[row]) for row in study.stopped)
    # With steps the number of trials is open, and a replicate to check for noise would cost too much.
    history = _history_of(study, goals.table(values, stderr, arrays["allowed"]), bool(noisy), None)
    return replace(history, saved=skipped / max(skipped + study.spent, 1))


def observed_history(study: Study, noisy: bool | None = None, budget: int | None = None) -> History:
    """Build the history of the values as measured. It is valid until the study's next change."""
    return _history_of(study, study.arrays.table, noisy, budget)


def _history_of(study: Study, metrics: MetricTable, noisy: bool | None, budget: int | None) -> History:
    arrays, goals = study.arrays, study.goals
    if goals.is_one_value:
        table, y, stderr = None, metrics.values[:, 0], metrics.stderr[:, 0]
    else:
        table = metrics
        y = np.where(np.isnan(table.values).all(axis=1), np.nan, table.merit)
        stderr = np.full(len(y), np.nan)
    y.flags.writeable = False
    shared = ("x", "log_density", "pending", "ignored", "feasible", "allowed", "violation")
    return History(
        **{name: arrays[name] for name in shared},  # type: ignore[arg-type]
        space=study.space,
        y=y,
        stderr=stderr,
        origins=arrays.origins,
        seen=arrays.seen,
        diagnostics=arrays.diagnostics,
        roles=arrays.roles,
        generations=arrays.generations,
        restarts=arrays.restarts,
        noisy=arrays.noisy if noisy is None else noisy,
        budget=budget,
        metrics=table,
        incomplete=arrays["incomplete"],
        residuals=arrays["residuals"] if goals.matches else None,
    )


def allowing_only_answers(history: History, study: Study) -> History:
    return allowing_only(history, study.arrays["can_answer"] | ~history.done)


def allowing_only(history: History, rows: Mask) -> History:
    """Rule out the other trials as incumbents and as answers. They still teach a model."""
    allowed = history.allowed & rows
    if history.metrics is None or np.array_equal(allowed, history.allowed):
        return replace(history, allowed=allowed)
    table = replace(history.metrics, allowed=allowed)
    return replace(history, allowed=allowed, metrics=table, y=np.where(history.done, table.merit, np.nan))


def without(history: History, hidden: Mask) -> History:
    """Hide trials, as if they were excluded."""
    if not hidden.any():
        return history
    y, table = np.where(hidden, np.nan, history.y), history.metrics
    if table:
        table = replace(table, values=np.where(hidden[:, None], np.nan, table.values))
    return replace(history, y=y, metrics=table, ignored=history.ignored | hidden, pending=history.pending & ~hidden)


def at_target_fidelity(history: History) -> History:
    """Hide the trials at other fidelities."""
    space = history.space
    return replace(without(history, ~space.is_at_target_fidelity(history.x)), space=space.at_target_fidelity())


def pruner_of(study: Study) -> Pruner:
    """Forecast where the study's learning curves would end."""
    assert study.problem.steps is not None
    history = observed_history(study)
    counts = history.usable | history.pending
    curves = {row: curve for row, curve in study.curves.items() if counts[row]}
    is_complete = history.usable.copy()
    is_complete[_cut_short(study)] = False
    ends = np.where(is_complete[:, None], study.arrays.table.values, np.nan)
    for row in (row for row in curves if is_complete[row]):
        ends[row] = curves[row].losses(study.trials[row].metrics)
    return Pruner(study.problem.steps, study.goals, curves, ends, not study.needs_whole_runs)


def _cut_short(study: Study) -> list[int]:
    """List the runs that were stopped, or completed when runs were shorter."""
    return study.stopped + [trial.number for trial in study.trials if trial._whole_run]


def _is_feasible_for_good(study: Study, row: int) -> bool:
    """Return whether a run has a feasible step that it would keep, so that its constraints need no forecast."""
    return study.trials[row].feasible and not study.needs_whole_runs


def _penalties(y: Array) -> Mask:
    """Detect penalty values, like 1e50 among values near 1, which users return to mark a failure."""
    levels = np.unique(y)
    if len(levels) < 3:
        return np.zeros(len(y), dtype=bool)
    heights = levels[1:] / 2 - levels[0] / 2  # halved, so that nothing overflows
    gaps = np.diff(np.log10(np.maximum(heights, np.finfo(float).tiny)))
    # Rounding opens gaps among equal values, and convergence beneath the first trials; a near tie does too.
    real = heights[:-1] > 1e-14 * abs(levels[0])
    early = levels[1:-1] >= y[:5].min()
    several = np.arange(len(gaps)) > 0
    outlying = real & (gaps > np.where(early, np.where(several, 6, 12), 25))
    # The very same worst value, again and again, needs less proof.
    outlying[-1] |= gaps[-1] > 2 and np.sum(y == levels[-1]) > 1
    return y > levels[1:-1][outlying].min(initial=np.inf)
