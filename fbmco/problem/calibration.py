"""The goal of a calibration: a composite objective of residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fbmco._utils.checks import as_array
from fbmco._utils.types import Array, Mask, Memory
from fbmco.errors import InvalidValue
from fbmco.problem.goal_types import Goal
from fbmco.problem.labels import Labels, aligned, aligned_scale, labels_of

LONGEST_ARRAY = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Match(Goal):
    """The goal of a calibration: a metric, such as a simulated curve, that should reproduce measurements.

    All of a study's matches add up to one least-squares objective, Σ ((metric - target) / scale)². The default strategy
    models the residuals themselves, as a composite objective.

    Args:
        target: The measurements: a number, or an array of any shape with up to 10,000 values and NaN where nothing was
            measured. A pandas target is paired with a pandas scale or result by label.
        scale: Their standard error, in their units: a number, or an array that broadcasts to the target. By default it
            is 1 in the sum, and the error is estimated from the residuals.
        labels: The labels along each of the target's axes, by default its own.

    Raises:
        InvalidValue: If the target has an infinity or no number, or `scale` has the wrong shape or is not positive.

    Examples:
        >>> import fbmco as fb
        >>> def simulate(params):
        ...     return {"height": [params["slope"] * t for t in (1, 2, 3)]}
        >>> goals = {"height": fb.Match([2.1, 3.9, 6.0], scale=0.1)}
        >>> fb.optimize(simulate, {"slope": fb.Integer(1, 3)}, goals, budget=3).params
        {'slope': 2}
    """

    target: Any
    scale: Any = None
    lower: None = field(default=None, init=False)
    upper: None = field(default=None, init=False)
    has_scale: bool = field(default=True, init=False)
    labels: Labels = field(default=(), kw_only=True)  # of the target's axes, by default its own

    def __post_init__(self) -> None:
        target = as_array("The target of a match", self.target, LONGEST_ARRAY)
        object.__setattr__(self, "labels", self.labels or labels_of(self.target))
        object.__setattr__(self, "has_scale", self.scale is not None)
        scale = as_array("The scale of a match", self.scale if self.has_scale else 1.0, LONGEST_ARRAY)
        scale = aligned_scale(scale, labels_of(self.scale), self.labels)
        if np.isinf(target).any() or np.isnan(target).all():
            raise InvalidValue("The target of a match needs a finite number, and NaN where nothing was measured.")
        try:
            errors = np.broadcast_to(scale, target.shape)[~np.isnan(target)]
        except ValueError:
            raise InvalidValue(
                f"scale has the shape {scale.shape}, but the target {target.shape}. Give one number, or one for each."
            ) from None
        if len(faults := errors[~((errors > 0) & (errors < math.inf))]):
            raise InvalidValue(f"scale must be positive and finite wherever there is a target, but has {faults[0]}.")
        object.__setattr__(self, "target", target if target.ndim else float(target))
        object.__setattr__(self, "scale", scale if scale.ndim else float(scale))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the target, which is () for one number."""
        return np.shape(self.target)

    @property
    def measured(self) -> Mask:
        """A mask of the target's values that are not NaN."""
        return ~np.isnan(self.target)

    def read(self, name: str, value: Any) -> Any:
        """Check a told metric, and align it with the target.

        Args:
            name: The metric's name, for messages.
            value: The metric as it was told.

        Returns:
            A number or an array of the target's shape, or None if it is not finite where there is a target.

        Raises:
            InvalidValue: If it is not numeric, or its shape or labels are not the target's.
        """
        array = as_array(f'"{name}"', math.nan if value is None else value, math.inf)
        if array.size == 1 and not np.isfinite(array).all():
            return None
        array = aligned(f'"{name}"', array, labels_of(value), self.labels)
        if array.squeeze().shape != np.squeeze(self.target).shape:
            raise InvalidValue(
                f'"{name}" has the shape {array.shape}, but its target has {self.shape}. Give one value for each of '
                "the target's, in the same order."
            )
        array = array.reshape(self.shape)
        with np.errstate(over="ignore"):
            if not np.all(np.abs(self.residuals(array)) < 1e150):  # beyond which the sum of squares overflows
                return None
        return array if array.ndim else float(array)

    def residuals(self, value: Any) -> Array:
        """Compute `(value - target) / scale` where there is a target.

        Args:
            value: The metric, in the target's shape.

        Returns:
            A flat array with a residual for each measurement.
        """
        errors = np.broadcast_to(self.scale, self.shape)[self.measured]
        return np.asarray(value - self.target)[self.measured] / errors

    def in_words(self) -> str:
        return f"match {self.target:.15g}" if not self.shape else f"match {self.measured.sum()} values"

    def arguments(self) -> Memory:
        scale = as_plain(self.scale) if self.has_scale else None
        return {"target": as_plain(self.target), "scale": scale, "labels": self.labels}

    def __eq__(self, other: object) -> bool:
        """Compare the sums of squares that two matches define, and their labels if both have any."""
        return (
            isinstance(other, Match)
            and all(as_plain(getattr(self, part)) == as_plain(getattr(other, part)) for part in ("target", "scale"))
            and (self.labels == other.labels or not (self.labels and other.labels))
        )

    def __hash__(self) -> int:
        return hash(self.shape)

    def __repr__(self) -> str:
        return f"Match({_brief(self.target)}{f', scale={_brief(self.scale)}' * self.has_scale})"


def as_plain(numbers: Any) -> Any:
    """Convert to JSON numbers or nested lists, with None for what is not finite."""
    return np.where(np.isfinite(numbers), np.asarray(numbers, dtype=object), np.array(None)).tolist()


def _brief(numbers: Any) -> str:
    if not np.ndim(numbers):
        return f"{numbers:.15g}"
    return np.array2string(numbers.ravel(), threshold=4, edgeitems=2, separator=", ")
