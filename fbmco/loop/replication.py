"""Replicates: repeated evaluations of a point, which average out noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fbmco._utils.checks import check_count
from fbmco.errors import InvalidValue
from fbmco.provenance import Role
from fbmco.strategies import History


@dataclass(frozen=True, kw_only=True)
class Replicate:
    """A policy for `replicate=`: when to evaluate a point again. Every replicate counts in the budget.

    Args:
        each: The number of evaluations of every proposed point.
        incumbent: After each new point, the point with the best mean is repeated once, until it has this many
            evaluations.
        final: How many of the budget's last evaluations go to the answer, which gives it an unbiased value and a
            standard error. It is 0, or at least 2.

    Raises:
        InvalidValue: If `each` is below 1, another count is negative, or `final` is 1.
    """

    each: int = 1
    incumbent: int = 0
    final: int = 0

    def __post_init__(self) -> None:
        check_count("each", self.each, most=math.inf)
        check_count("incumbent", self.incumbent, least=0, most=math.inf)
        check_count("final", self.final, least=0, most=math.inf)
        if self.final == 1:
            raise InvalidValue("final=1 cannot give a standard error. Use at least 2.")

    def next_replicate(self, history: History, left: float, answer: Callable[[], int]) -> tuple[int, Role] | None:
        """Decide whether the next trial is a replicate.

        Args:
            history: The trials so far.
            left: How many more trials the budget allows.
            answer: A function that gives the row of the current answer.

        Returns:
            The row to repeat and the replicate's origin, or None if a new point is due.
        """
        if not len(history):
            return None
        last = len(history) - 1
        role = history.roles[-1]
        repeatable = history.done & history.allowed & history.space.is_at_target_fidelity(history.x)
        # Pending trials may never be told, and then use none of the budget.
        if -history.pending.sum() < left <= self.final and repeatable.any():
            return last if role == "final replicate" and not history.ignored[last] else answer(), "final replicate"
        if history.ignored[last]:
            return None
        groups = [list(rows) for rows in history.seen.values()]
        latest = next((rows for rows in groups if last in rows), [last])
        if len(latest) < self.each and role != "told" and history.allowed[last] and not history.failed[latest].any():
            return last, "replicate"
        if self.incumbent and repeatable.any() and len(latest) == self.each:
            measured = (rows for rows in groups if repeatable[rows].any())
            incumbent = min(measured, key=lambda rows: np.nanmean(history.y[rows]))
            if len(incumbent) < self.incumbent:
                return incumbent[0], "replicate"
        return None
