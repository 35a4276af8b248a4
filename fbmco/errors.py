"""The errors and warnings that fbmco raises."""

from __future__ import annotations

from typing import Any


class FbmcoError(Exception):
    """The base of every error that fbmco raises."""


class InvalidValue(FbmcoError, ValueError):
    """An argument, a parameter or a told result cannot be used."""


class InfeasibleSpace(InvalidValue):
    """No point was found that satisfies the constraints."""


class SpaceExhausted(FbmcoError):
    """Every point of a finite space has been tried."""


class NoResult(FbmcoError):
    """No trial has succeeded, or too few have for what was asked.

    Attributes:
        trials: The trials that were made.
    """

    def __init__(self, message: str, trials: tuple[Any, ...] = ()) -> None:
        super().__init__(message)
        self.trials = trials


class BrokenObjective(NoResult):
    """The objective's first calls all failed, as if by a bug. The last exception is the `__cause__`."""


class Outage(BrokenObjective):
    """Every evaluation has begun to fail, even at a point that had worked. Those failures use none of the budget."""


class ObjectiveChanged(FbmcoError):
    """A run's results disagree with the study's earlier ones wholesale, so the two cannot be searched together."""


class EvaluationFailed(InvalidValue):
    """A mean could not be estimated, as when the integrand failed at a sample.

    Attributes:
        x: The samples, shape (n, d).
        y: Their values, shape (n,), NaN where there is none.
    """

    def __init__(self, message: str, x: Any = None, y: Any = None) -> None:
        super().__init__(message)
        self.x = x
        self.y = y


class StorageError(FbmcoError):
    """A study's file cannot be read or written. It is left as it was."""


class MissingExtra(FbmcoError, ImportError):
    """An optional dependency is not installed."""


class FallbackWarning(UserWarning):
    """A surrogate failed, and a fallback took over."""


class NoEffectWarning(UserWarning):
    """Many different params have all given the same value, so the objective may be ignoring them."""


class NoHitsWarning(UserWarning):
    """An integrand had one value at every sample, so its mean can at best be bounded."""
