"""Decide whether the next proposal is global or local."""

from __future__ import annotations

from fbmco.strategies.auto.settings import AutoSettings
from fbmco.strategies.history import History


def phase(history: History) -> float:
    """A number in [0, 1) for this trial. Multiples of the golden ratio interleave two kinds evenly, at any share."""
    return float(len(history) * (5**0.5 - 1) / 2 % 1)


def past_warm_up(history: History, results: int, settings: AutoSettings) -> float:
    """The results for each parameter beyond the warm-up. No budget could wait for more than ten parameters."""
    return float(results / min(max(history.space.movable.sum(), 1), 10) - settings.warm_up)


def is_local_due(history: History, results: int, last_was_local: bool, settings: AutoSettings) -> bool:
    """Local proposals start after the warm-up and take a growing share. A successful one earns another."""
    if last_was_local and history.best == len(history) - 1:
        return True
    beyond = past_warm_up(history, results, settings)
    share = min(settings.first_local_share + settings.local_share_growth * beyond, settings.last_local_share)
    return beyond >= 0 and phase(history) < share
