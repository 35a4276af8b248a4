"""Which of a study's readings to believe. The search, the answer and the plots all see a history through this."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from fbmco._utils.checks import is_rounded
from fbmco._utils.types import Array, Indices, Mask
from fbmco.noise.changes import MIN_SPAN, Span, contradicted_span, find_change
from fbmco.noise.model import NoiseModel, stands_out
from fbmco.noise.variances import pooled_errors
from fbmco.space.sampling import keys
from fbmco.state.study import Study
from fbmco.strategies.failure_model import nearest_distances
from fbmco.strategies.history import History, at_target_fidelity, without
from fbmco.surrogates import Data, features
from fbmco.surrogates.gp.default_models import GlobalModel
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
    # A known start, such as that of a run, is likelier than a scan's, unless the results have since come back.
    if (
        (known := earlier.change)
        and known.is_ongoing
        and (not change or change.is_ongoing or change.start < known.start)
    ):
        change = change_from(history, known.start) or change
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


def lone_best(history: History) -> int | None:
    """Return the row of a best reading that stands far out from all others, and has not been repeated."""
    for own, rows, data in islice(_readings(history), history.objectives == 1):
        is_best = stands_out(data.y)
        if is_best.any() and len(own.seen[keys(data.x[is_best])[0]]) == 1:
            return int(rows[is_best][0])
    return None


def screen_best(history: History) -> Screening:
    """Screen the best reading of a study whose replicates have agreed, and which is therefore taken to be exact.

    It may be a deep well, so it is doubted only if it stands out, and either another trial all but repeats it, or the
    values are so rounded that the replicates may have agreed by chance.
    """
    if (row := lone_best(history)) is None:
        return Screening()
    own, rows, data = next(_readings(history))
    is_near = nearest_distances(own, own.x[[row]], data.x[rows != row])[0] < _ALL_BUT_REPEATED
    with suppress(Exception):
        if is_near or (
            all(map(is_rounded, data.y)) and NoiseModel.screened(NOISE_GP, data, rows == row, 1).suspects.any()
        ):
            return Screening([row])
    return Screening()


def change_in_exact(history: History) -> Change | None:
    """Find a change in a study that is taken to be exact. Trials that cluster may be in a well, so they are none."""
    for own, rows, data in _readings(history, resolution=0.3):
        with suppress(Exception):
            if span := find_change(NOISE_GP, NoiseModel.fit(NOISE_GP, data)):
                points, inside = features(data.space, data.x), range(span.start, span.end)
                nearest = KDTree(points).query(points[inside], k=2)[1][:, 1]
                if sum(row not in inside for row in nearest) >= MIN_SPAN:
                    return _unless_refuted(own, rows, span)
    return None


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


def is_noise_negligible(history: History, share: float = math.inf) -> bool:
    """Return whether replicates show noise that is surely far smaller than the differences among the best points.

    So it is with a training run that only a GPU's rounding varies. Such readings rank points better than a model does.
    It must also be under a `share` of the typical height.
    """

    def is_negligible(own: History) -> bool:
        std, dof = replicate_std(own)
        firsts = own.y[[rows[0] for rows in own.seen.values()]]
        best = np.sort(firsts[~np.isnan(firsts)])[1:6]  # not the very best, which may be a blunder
        if not dof or len(best) < 5 or np.any(own.stderr > 0):
            return False
        most = min(np.ptp(best), share * (typical_height(own.y[own.usable]) or 1))
        return bool(std * np.sqrt(dof / special.chdtri(dof, 0.99)) <= most)  # its 99% upper bound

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
