"""Real trials check the model: when to screen the readings again, and which point to repeat because of it."""

from __future__ import annotations

from dataclasses import asdict, replace
from itertools import compress

import numpy as np

from fbmco._utils.types import Indices, Memory
from fbmco.space.sampling import contains, keys
from fbmco.state.study import Study
from fbmco.strategies import History
from fbmco.strategies.failure_model import nearest_distances
from fbmco.strategies.history import allowing_only_answers, at_target_fidelity
from fbmco.strategies.screening import MIN_READINGS, Change, Screening, change_from, lone_best, screen, screen_best
from fbmco.surrogates import features

# The trials that repeat the best point, counted from 1. The later two only measure noise that the first has found.
_CHECKS = (10, 15, 20)
_CHECKS_AFTER_RESUMING = (3, 4, 6, 9, 12)  # results of a run at which they are compared with the earlier ones
_GROWTH = 1.25  # of the number of results, after which they are screened even if none was surprising
_LONELY_FOR = 6  # later results, by which a search would have found the sides of a real well
_NEIGHBOURS = 6


def screened_again(history: History, study: Study, resumed_at: int) -> tuple[Screening, Memory]:
    """Return the present screening, and what to store of it. It takes a fit or two, so it is kept while it can be."""
    last, results = study.screening, int(history.done.sum())
    unscreened = [*last.get("pending", ()), *range(last.get("rows", 0), len(history))]
    new = np.array([row for row in unscreened if history.done[row]], dtype=int)
    screening = Screening.stored_in(study)
    stored = last | {"rows": len(history), "pending": np.flatnonzero(history.pending).tolist()}
    since = int(history.done[resumed_at:].sum())
    if resumed_at and not screening.change and any(since - len(new) < n <= since for n in _CHECKS_AFTER_RESUMING):
        screening = replace(screening, change=change_from(history, resumed_at))
    elif screening.change and not history.noisy:
        screening = Screening(change=change_from(history, screening.change.start))
    is_due = results >= _GROWTH * last.get("results", 0) or study.corrections != last.get("corrections")
    is_answered = any(history.roles[row] == "noise check" for row in new) or (screening.change and len(new))
    if not history.noisy:
        screening = replace(screen_best(history), change=screening.change)
    elif results >= MIN_READINGS and (is_due or is_answered or _has_surprise(screening.trusted(history), new)):
        screening = screen(history, screening, fits=2)
        stored |= {"results": results, "corrections": study.corrections}
    return screening, stored | asdict(screening)


def row_to_repeat(
    history: History, study: Study, screening: Screening, is_inferred: bool, is_urgent: bool
) -> int | None:
    """Choose a trial whose repeat would settle a doubt, if there is one.

    `is_inferred` says that the user has not declared noise, and `is_urgent` that a run would stop on the best reading.
    """
    answers = allowing_only_answers(history, study)
    checks = [row for row, role in enumerate(history.roles) if role == "noise check"]
    if checks and history.pending[checks[-1]] and len(history) - checks[-1] < len(checks) * _CHECKS[0]:
        return None  # one that is never told must not block the others for good
    if (change := screening.change) and not change.is_confirmed and not any(row >= change.end - 1 for row in checks):
        candidates = _across(at_target_fidelity(history), change)
    else:
        trusted = screening.trusted(answers)
        ranked = np.flatnonzero(trusted.done & trusted.allowed)
        ranked = ranked[np.argsort(trusted.y[ranked], kind="stable")]
        best = trusted.y[ranked[0]] if len(ranked) else np.inf
        doubted = [row for row in screening.suspects if answers.allowed[row] and answers.y[row] < best]
        lone = None if history.noisy else lone_best(history)
        if lone is not None and (is_urgent or history.done[lone + 1 :].sum() >= _LONELY_FOR):
            doubted.append(lone)
        # A check counts even if it was told with the settings that were really used.
        asked = [study.trials[row]._suggested for row in checks] if doubted else []
        is_single = (len(history.seen.get(keys(history.x[[row]])[0], ())) == 1 for row in doubted)
        candidates = [row for row in compress(doubted, is_single) if study.trials[row]._params not in asked]
        wanted = _CHECKS if history.noisy and is_inferred else _CHECKS[:1]
        due = max(sum(count <= np.sum(~history.ignored) + 1 for count in wanted), is_urgent)
        repeats = 0 if history.noisy is None else sum(len(rows) - 1 for rows in history.seen.values())
        candidates += ranked[:5].tolist() if max(repeats, len(checks)) < due else []
    return next((row for row in candidates if contains(history.space, history.x[[row]])), None)


def room_before_check(history: History, count: int) -> int:
    """Cut a batch short at the next trial that may be a check. The loop then asks again for the rest."""
    tried = int(np.sum(~history.ignored))
    return min([count, *(check - 1 - tried for check in _CHECKS[: None if history.noisy else 1] if check - 1 > tried)])


def _across(history: History, change: Change) -> list[int]:
    """List the trials on the side of a change that the objective has left, those nearest to the other side first."""
    is_stale = Screening(change=change).stale(len(history))
    rows = np.flatnonzero(history.usable & is_stale)
    distances = nearest_distances(history, history.x[rows], history.x[history.usable & ~is_stale])
    return rows[np.argsort(distances, kind="stable")].tolist()


def _has_surprise(history: History, new: Indices) -> bool:
    """Return whether a new reading is as far outside the range of its neighbours as that range is wide."""
    earlier = history.usable & ~np.isin(np.arange(len(history)), new)
    points, values = features(history.space, history.x), history.table.values
    for row in new[history.usable[new]] if earlier.any() else ():
        nearest = np.argsort(np.sum((points[earlier] - points[row]) ** 2, axis=1))[:_NEIGHBOURS]
        low, high = (extreme.reduce(values[earlier][nearest]) for extreme in (np.fmin, np.fmax))
        if np.any((values[row] < 2 * low - high) | (values[row] > 2 * high - low)):
            return True
    return False
