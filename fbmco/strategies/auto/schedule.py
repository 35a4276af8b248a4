"""Which kind of step has the turn."""

from __future__ import annotations

from fbmco.strategies.history import History

SIDE_SHARE = 0.3  # of the steps, for a best point that was left behind, or is known only as well as the noise allows
_WAIT = 5  # results for each parameter, before any step but a global one
_WAIT_WITH_CURVES = 3  # as a curve says more than one value does


def turn(history: History) -> float:
    """A fraction for this step. Multiples of the golden ratio interleave two kinds of step evenly, at any share."""
    return float(len(history) * (5**0.5 - 1) / 2 % 1)


def maturity(history: History, results: int) -> float:
    """Results for each parameter beyond the wait. No budget allows a wait for more than ten parameters."""
    wait = _WAIT if history.residuals is None else _WAIT_WITH_CURVES
    return float(results / min(max(history.space.movable.sum(), 1), 10) - wait)


def is_local_turn(history: History, results: int, last_was_local: bool) -> bool:
    """Local steps start once the global model has had its say, and take a growing share. A success earns another."""
    if last_was_local and history.best == len(history) - 1:
        return True
    beyond = maturity(history, results)
    return beyond >= 0 and turn(history) < min(0.2 + 0.1 * beyond, 0.85)
