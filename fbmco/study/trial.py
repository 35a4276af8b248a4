"""One evaluation of the objective."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fbmco._types import Memory, Params
from fbmco.errors import InvalidValue
from fbmco.space.space import copied

State = Literal["pending", "done", "failed"]
TOLD = "told"  # the origin of a result that was never asked for


@dataclass(repr=False)
class Trial:
    """The record of one evaluation. The loop updates it; use `tell` rather than changing it."""

    number: int
    _params: Params
    origin: str  # what proposed the point
    state: State = "pending"
    value: float | None = None
    stderr: float | None = None
    reason: str | None = None  # why it failed
    log_density: float | None = None  # of the distribution that it was drawn from, if any
    expected_gain: float | None = None  # the improvement that the model expected of it
    diagnostics: Memory = field(default_factory=dict)  # what the strategy noted, such as q and β

    @property
    def params(self) -> Params:
        """A copy, so that an objective cannot change the record."""
        return copied(self._params)

    def __repr__(self) -> str:
        outcome = {"pending": "pending", "done": f"value={self.value}", "failed": f"failed={self.reason!r}"}
        return f"Trial({self.number}, {self._params}, {outcome[self.state]}, origin={self.origin!r})"


def as_value(value: Any) -> float:
    """The number in a scalar, or in an array or tensor of one element. None becomes NaN."""
    if value is None or np.ma.is_masked(value):
        return math.nan
    try:
        number = value.item() if hasattr(value, "item") else value
        if not isinstance(number, str | bytes):
            return float(number)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InvalidValue(f"A result must be one number, but is {repr(value)[:200]}.")
