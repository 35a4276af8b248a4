"""Decide how many of the next proposals are global, and how many local."""

from __future__ import annotations

import math

import numpy as np

from fbmco.provenance import Role
from fbmco.strategies.auto.settings import AutoSettings
from fbmco.strategies.history import History


def phase(number: int) -> float:
    """Return a number of the golden-ratio sequence on [0, 1), which interleaves evenly at any share."""
    return number * (5**0.5 - 1) / 2 % 1


def past_warm_up(history: History, results: int, settings: AutoSettings) -> float:
    """Return the results per parameter beyond the warm-up. At most ten parameters count, or no budget would do."""
    return float(results / min(max(history.space.movable.sum(), 1), 10) - settings.warm_up)


def local_share(history: History, results: int, settings: AutoSettings) -> float:
    beyond = past_warm_up(history, results, settings)
    share = min(settings.first_local_share + settings.local_share_growth * beyond, settings.last_local_share)
    return share if beyond >= 0 else 0.0


def quota(history: History, role: Role, share: float, count: int, from_top: bool = False) -> int:
    """Return how many of `count` new trials should have a role, for it to have its share of all that are in flight.

    The phase does the rounding. Two roles keep out of each other's way if one takes it `from_top`.
    """
    rows = np.flatnonzero(history.in_flight).tolist()
    offset = phase(len(history) - len(rows))
    wanted = math.ceil(share * (len(rows) + count) - (1 - offset if from_top else offset))
    return min(max(wanted - sum(history.roles[row] == role for row in rows), 0), count)


def has_just_succeeded(history: History, role: Role, count: int) -> bool:
    """Return whether the best trial has a role, and is of the last round of results."""
    in_flight = int(history.in_flight.sum())
    return history.roles[history.best] == role and history.best >= len(history) - 2 * in_flight - count
