"""Matching rows to trials, despite rounding by a spreadsheet or a person."""

from __future__ import annotations

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from fbmco._utils.types import Params
from fbmco.space import Candidates, Categorical, Space
from fbmco.storage.serialization import describe
from fbmco.trial import Correction, Trial

_MAX_KEYS = 64
_MAX_ROUNDING = 0.05  # of a range; a setting that was rounded by more is another experiment


def versions(trial: Trial) -> list[Correction]:
    """Return a trial's earlier versions too, so that a row corrected since is not imported again."""
    now = Correction(
        0, trial.state, trial._params, trial.value, trial.stderr, trial.reason, trial.metrics, trial.stderrs
    )
    return [*trial.corrections, now]


def same(exact: Mapping[str, Any], shown: Mapping[str, Any]) -> bool:
    return all(name in exact and shows(exact[name], value) for name, value in shown.items())


def shows(exact: Any, shown: Any) -> bool:
    """Check whether a spreadsheet, which saves what it displays, could have rounded `exact` to `shown`."""
    if isinstance(exact, np.ndarray):
        pairs = zip(exact.ravel().tolist(), np.ravel(shown).tolist(), strict=False)
        return np.shape(shown) == exact.shape and all(shows(*pair) or np.isnan(pair[1]) for pair in pairs)
    if type(exact) is float and type(shown) is float:
        if exact == shown or abs(exact - shown) > _tolerance(exact):
            return exact == shown
        return any(float(f"{exact:.{digits}g}") == shown for digits in range(_digits(exact), 18))
    return describe(exact) == describe(shown)


class TrialIndex:
    """A study's trials. Each matches one row at most, so that a table's replicates are all kept.

    They are indexed by their settings and then by their values, so a search takes no longer among many replicates.
    """

    def __init__(self, space: Space, trials: Sequence[Trial]) -> None:
        self._space = space
        self._trials = trials
        self.claimed: set[int] = set()
        self._by_key: dict[object, list[tuple[float, int]]] = defaultdict(list)
        for trial in trials:
            for version in versions(trial):
                signature = next(self._signatures(version.params))
                for name, value in [(None, 0.0), *version.metrics.items()]:
                    self._by_key[signature, name].append((_first(value), trial.number))
        for entries in self._by_key.values():
            entries.sort()
        self._pending = [trial for trial in trials if trial.state == "pending" and _is_in(space, trial)]
        self._pending_x = space.encode([_within(space, trial) for trial in self._pending])
        self._pending_at: dict[object, list[Trial]] = defaultdict(list)
        for trial in reversed(self._pending):
            self._pending_at[next(self._signatures(trial._params))].append(trial)

    def find(self, params: Params, metrics: Mapping[str, Any], wanted: Callable[[Trial], bool]) -> Trial | None:
        """Find the first `wanted` trial that has had about these params, and one of these metrics if any."""
        if not self._by_key:  # as in a first import, which computing the keys would slow
            return None
        for signature, (name, value) in itertools.product(self._signatures(params), metrics.items() or [(None, 0.0)]):
            entries = self._by_key.get((signature, name), [])
            number = _first(value)
            at = bisect.bisect_left(entries, (number - 2 * _tolerance(number), -1))
            while at < len(entries) and entries[at][0] <= number + 2 * _tolerance(number):
                if entries[at][1] in self.claimed:
                    del entries[at]
                elif wanted(trial := self._trials[entries[at][1]]):
                    return trial
                else:
                    at += 1
        return None

    def pending_at(self, params: Params) -> Trial | None:
        if not self._pending:
            return None
        waiting = (trial for key in self._signatures(params) for trial in reversed(self._pending_at.get(key, [])))
        return next((t for t in waiting if t.number not in self.claimed and same(t._params, params)), None)

    def pending_near(self, params: Params) -> list[Trial]:
        """Find pending trials whose params round to these. One candidate is never a rounding of another."""
        if not self._pending:
            return []
        point = self._space.encode([params])
        if isinstance(self._space, Candidates) and self._space.feasible(point)[0]:
            return []
        near = np.flatnonzero(np.abs(self._pending_x - point).max(axis=1) <= _MAX_ROUNDING)
        trials = (self._pending[row] for row in near.tolist() if self._pending[row].number not in self.claimed)
        return [trial for trial in trials if all(self._rounds(trial._params, *pair) for pair in params.items())]

    def _rounds(self, exact: Params, name: str, shown: Any) -> bool:
        if name not in exact or isinstance(self._space.dimensions[name], Categorical):
            return same(exact, {name: shown})
        last_digit = 10.0 ** int(Decimal(repr(shown)).normalize().as_tuple().exponent)
        is_cut = 0 <= abs(exact[name]) - abs(shown) < last_digit <= 1 and exact[name] * shown >= 0
        return bool(is_cut or abs(exact[name] - shown) <= 0.500001 * last_digit)

    def _signatures(self, params: Params) -> Iterator[object]:
        """Yield keys: the params' leading digits, and any that they may have had before rounding."""
        spellings = [
            dict.fromkeys(f"{cell + side * _tolerance(cell):.{_digits(cell) - 2}g}" for side in (0, -1, 1))
            if type(cell) is float
            else [describe(cell)]
            for cell in map(params.get, self._space.names)
        ]
        return itertools.islice(itertools.product(*spellings), _MAX_KEYS)


def _digits(number: float) -> int:
    """Return the fewest digits that a spreadsheet displays: three in exponent notation."""
    return 6 if 1e-4 <= abs(number) < 1e11 else 3


def _tolerance(number: float) -> float:
    return 5.1 * 10.0 ** -_digits(number) * abs(number)


def _first(metric: Any) -> float:
    """Return a metric's sort key: 0 for an array, as a row need not have all its entries."""
    return metric if isinstance(metric, float) and math.isfinite(metric) else 0.0


def _within(space: Space, trial: Trial) -> Params:
    return {name: value for name, value in trial._params.items() if name in space.dimensions}


def _is_in(space: Space, trial: Trial) -> bool:
    try:
        space.coordinates([_within(space, trial)])
    except ValueError:  # the space has lost one of its choices
        return False
    return True
