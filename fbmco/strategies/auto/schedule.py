"""Decide whether the next proposal is global or local."""

from __future__ import annotations

from fbmco.strategies.auto.settings import AutoSettings
from fbmco.strategies.history import History


def phase(history: History) -> float:
    """Return this trial's number in a golden-ratio sequence on [0, 1), which interleaves evenly at any share."""
    return float(len(history) * (5**0.5 - 1) / 2 % 1)


def past_warm_up(history: History, results: int, settings: AutoSettings) -> float:
    """Return the results per parameter beyond the warm-up. At most ten parameters count, or no budget would do."""
    return float(results / min(max(history.space.movable.sum(), 1), 10) - settings.warm_up)


def is_local_due(history: History, results: int, last_was_local: bool, settings: AutoSettings) -> bool:
    """Whether to propose locally: at a growing share after the warm-up, and always after a local success."""
    if last_was_local and history.best == len(history) - 1:
        return True
    beyond = past_warm_up(history, results, settings)
    share = min(settings.first_local_share + settings.local_share_growth * beyond, settings.last_local_share)
    return beyond >= 0 and phase(history) < share
