"""The goal of a calibration: a composite objective of residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fbmco._utils.checks import as_array
from fbmco._utils.types import Array, Mask, Memory
from fbmco.errors import InvalidValue
from fbmco.problem.goal_types import Goal
from fbmco.problem.labels import Labels, aligned, aligned_scale, labels_of

LONGEST_ARRAY = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Match(Goal):
    """A metric that should equal `target`: a number, or an array of up to 10,000 with NaN where nothing was measured.

    All of a study's matches add up to one objective, Σ ((metric - target) / scale)². `scale` is the measurements'
    standard error, as a number or an array. Without one it is 1, and the error is estimated from the residuals.
    A pandas target is paired with a pandas scale or result by label.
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
        return np.shape(self.target)

    @property
    def measured(self) -> Mask:
        return ~np.isnan(self.target)

    def read(self, name: str, value: Any) -> Any:
        """Convert a told value to the target's shape, or to None if it is not finite where there is a target."""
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
        """Return the residuals in units of `scale`, where there is a target."""
        errors = np.broadcast_to(self.scale, self.shape)[self.measured]
        return np.asarray(value - self.target)[self.measured] / errors

    def in_words(self) -> str:
        return f"match {self.target:.15g}" if not self.shape else f"match {self.measured.sum()} values"

    def arguments(self) -> Memory:
        arguments = {"target": as_plain(self.target), "scale": as_plain(self.scale)}
        if self.has_scale and arguments["scale"] == 1:  # in a file, a bare 1 has always stood for no scale
            arguments["has_scale"] = True
        return arguments | ({"labels": self.labels} if self.labels else {})

    @classmethod
    def from_arguments(cls, arguments: Memory) -> Self:
        scale = arguments.get("scale", 1)
        has_scale = arguments.get("has_scale", scale != 1)
        return cls(arguments["target"], scale if has_scale else None, labels=arguments.get("labels", ()))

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
