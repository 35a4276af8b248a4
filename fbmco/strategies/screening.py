"""Which of a study's readings to believe. The search, the answer and the plots all see a history through this."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Indices, Mask
from fbmco.noise.changes import Span, contradicted_span, find_change
from fbmco.noise.model import NoiseModel, stands_out
from fbmco.noise.variances import pooled_errors
from fbmco.space.sampling import keys
from fbmco.state.study import Study
from fbmco.strategies.auto.models import GlobalModel
from fbmco.strategies.failure_model import nearest_distances
from fbmco.strategies.history import History, at_target_fidelity, without
from fbmco.surrogates import Data
from fbmco.surrogates.warp import typical_height
from fbmco.trial import Trial

NOISE_GP = GlobalModel().without_smoothing()
MIN_READINGS = 8  # fewer cannot contradict one another
_MIN_LEVELS = 5  # of a metric; with fewer, as in a count of defects, a rare value is no blunder
_ALL_BUT_REPEATED = 1e-3  # a distance in the unit cube


@dataclass(frozen=True)
class Change:
    """A span of trials whose results disagree with the others wholesale."""

    start: int
    end: int
    is_ongoing: bool  # whether it reaches to the latest results
    is_confirmed: bool  # by a point that was evaluated both inside it and outside


@dataclass(frozen=True)
class Screening:
    """The trials whose readings are blunders, as far as the others show, and any change."""

    suspects: list[int] = field(default_factory=list)
    change: Change | None = None

    @classmethod
    def stored_in(cls, study: Study) -> Screening:
        """Return what the last ask believed of the readings."""
        change = study.screening.get("change")
        return cls(study.screening.get("suspects", []), change and Change(**change))

    def doubting_last_batch(self, trials: Sequence[Trial]) -> Screening:
        """Blame a change on the later trials if they are few, and were all asked for before any had a result."""
        if self.change is None or not self.change.is_ongoing:
            return self
        later = [trial for trial in trials[self.change.start :] if trial.finished_at]
        first_result = min(trial.finished_at or math.inf for trial in later)
        if len(later) > self.change.start or any(t._role == "told" or t.created_at > first_result for t in later):
            return self
        return replace(self, change=replace(self.change, is_ongoing=False))

    def stale(self, count: int) -> Mask:
        """Return a mask of the trials on the other side of the change from where the objective now is."""
        rows = np.arange(count)
        if self.change is None:
            return np.zeros(count, dtype=bool)
        if self.change.is_ongoing:
            return rows < self.change.start
        return (rows >= self.change.start) & (rows < self.change.end)

    def trusted(self, history: History) -> History:
        """Hide what is suspect or stale."""
        return without(history, self.stale(len(history)) | np.isin(np.arange(len(history)), self.suspects))


def screen(history: History, earlier: Screening, fits: int = 4) -> Screening:
    """Screen each metric, taking it to be noisy. What was found `earlier` is put to the test again."""
    change = None
    suspects: set[int] = set()
    for own, rows, data in _readings(history):
        if history.metrics and replicate_std(own)[0] == 0:  # an exact metric beside noisy ones
            continue
        with suppress(Exception):  # whatever broke the GP must not cost the user a trial or the result
            model = NoiseModel.screened(NOISE_GP, data, np.isin(rows, earlier.suspects), fits)
            suspects.update(rows[model.suspects & ~model.confirmed].tolist())
            if change := _unless_refuted(own, rows, find_change(NOISE_GP, model)):
                break
    if not change and earlier.change and earlier.change.is_ongoing:
        change = change_from(history, earlier.change.start)
    if change:  # each side's readings are suspect to the other
        return Screening(screen(Screening(change=change).trusted(history), Screening(), fits).suspects, change)
    return Screening(sorted(suspects))


def change_from(history: History, start: int) -> Change | None:
    """Test for a change of any kind at one trial, such as the first of a run."""
    for own, rows, data in _readings(history, resolution=0.3):
        with suppress(Exception):
            span = contradicted_span(NOISE_GP, data, int(np.sum(rows < start)), len(rows), np.zeros(len(rows), bool))
            if change := _unless_refuted(own, rows, span):
                return change
    return None


def screen_best(history: History) -> Screening:
    """Screen the best reading of a study whose replicates have agreed, and which is therefore taken to be exact.

    It may be a deep well, so it is doubted only if it stands out, and either another trial all but repeats it, or the
    values are so rounded that the replicates may have agreed by chance.
    """
    for own, rows, data in islice(_readings(history), history.objectives == 1):
        is_best = stands_out(data.y)
        if is_best.any() and sum(own.usable[list(own.seen[keys(data.x[is_best])[0]])]) == 1:
            is_near = nearest_distances(own, data.x[is_best], data.x[~is_best])[0] < _ALL_BUT_REPEATED
            is_rounded = all(float(f"{value:.4g}") == value for value in data.y)
            if is_near or (is_rounded and NoiseModel.screened(NOISE_GP, data, is_best, fits=1).suspects.any()):
                return Screening(rows[is_best].tolist())
    return Screening()


def with_pooled_errors(history: History) -> History:
    """Shrink the standard errors that were told toward their neighbours'."""

    def pooled(own: History) -> Array:
        stderr = own.stderr.copy()
        if not np.isnan(stderr[own.usable]).all():
            stderr[own.usable] = pooled_errors(own.data())
        return stderr

    if history.metrics is None:
        return replace(history, stderr=pooled(history))
    stderr = np.column_stack(list(map(pooled, history.each_metric())))
    return replace(history, metrics=replace(history.metrics, stderr=stderr))


def replicate_std(history: History) -> tuple[float, int]:
    """Return the pooled standard deviation of a metric's replicates, or NaN without any, and its degrees of freedom."""
    groups = (history.y[list(rows)] for rows in history.seen.values() if len(rows) > 1)
    known = [values for group in groups if len(values := group[~np.isnan(group)]) > 1]
    dof = sum(len(values) - 1 for values in known)
    squares = sum(len(values) * np.var(values - values[0]) for values in known)
    return (float(np.sqrt(squares / dof)) if dof else np.nan), dof


def is_noise_negligible(history: History) -> bool:
    """Return whether replicates show noise that is surely far smaller than the differences among the best points.

    So it is with a training run that only a GPU's rounding varies. Such readings rank points better than a model does.
    """

    def is_negligible(own: History) -> bool:
        std, dof = replicate_std(own)
        firsts = own.y[[rows[0] for rows in own.seen.values()]]
        best = np.sort(firsts[~np.isnan(firsts)])[1:6]  # not the very best, which may be a blunder
        if not dof or len(best) < 5 or np.any(own.stderr > 0):
            return False
        return bool(std * np.sqrt(dof / special.chdtri(dof, 0.99)) <= np.ptp(best))  # its 99% upper bound

    return all(map(is_negligible, history.each_metric()))


def _readings(history: History, resolution: float = 0.01) -> Iterator[tuple[History, Indices, Data]]:
    """Yield each metric that can be screened, with the rows of its readings and their data.

    The `resolution`, in typical heights, keeps a logarithm from magnifying the last digits of a converged search.
    """
    # Other levels, and trials with a parameter that has been dropped, differ for a known reason.
    comparable = [row for rows in history.seen.values() for row in rows]
    for own in without(at_target_fidelity(history), ~np.isin(np.arange(len(history)), comparable)).each_metric():
        values = own.y[own.usable]
        if own.residuals is None and len(values) >= MIN_READINGS and len(np.unique(values)) >= _MIN_LEVELS:
            yield (
                own,
                np.flatnonzero(own.usable),
                replace(own.data(), noisy=True, resolution=resolution * typical_height(values)),
            )


def _unless_refuted(own: History, rows: Indices, span: Span | None) -> Change | None:
    """Believe a model's change, unless points that were evaluated on both sides of it gave about the same."""
    if span is None:
        return None
    start, end = int(rows[span.start]), len(own) if span.end == len(rows) else int(rows[span.end])
    differences = []
    for group in (np.array(group)[own.usable[list(group)]] for group in own.seen.values() if len(group) > 1):
        if 0 < (inside := (group >= start) & (group < end)).sum() < len(group):
            differences.append(np.median(own.y[group[inside]]) - np.median(own.y[group[~inside]]))
    difference = np.median(np.abs(differences)) if differences else math.nan
    if difference < span.size / 3:
        return None
    is_confirmed = bool(difference * math.sqrt(len(differences) / 2) > span.noise)
    return Change(start, end, is_ongoing=end == len(own), is_confirmed=is_confirmed)
