"""What an objective returned, or a user told, as the end of a trial."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fbmco._utils.checks import as_array, as_value, check_number, hint
from fbmco.errors import InvalidValue
from fbmco.problem import Goals, Match
from fbmco.problem.match import LONGEST_ARRAY

State = Literal["pending", "done", "stopped", "failed", "excluded"]
WITH_RESULT = ("done", "stopped")
FINISHED = (*WITH_RESULT, "failed")
VALUE = "value"  # the name of the one metric of a study without goals


@dataclass(frozen=True)
class Outcome:
    """How an evaluation ended: with `metrics`, with a `reason` why there are none, or with some of each."""

    state: State
    metrics: dict[str, Any] = field(default_factory=dict)
    stderrs: dict[str, float] = field(default_factory=dict)
    reason: str | None = None

    @classmethod
    def of(cls, returned: Any, stderr: Any = None, goals: Goals | None = None) -> Outcome:
        """It is done if any goal's metric has a value. Only finite values are kept."""
        if goals is None and isinstance(returned, Mapping):
            raise InvalidValue(
                f"A result must be one number, but is {repr(returned)[:200]}. For several metrics give goals, as in "
                'fbmco.optimize(objective, space, {"loss": fbmco.Minimize()}, budget).'
            )
        wanted = list(goals or [VALUE])
        given = named(returned, wanted) if goals else {VALUE: returned}
        errors = _errors(stderr, wanted, given)
        metrics = {}
        faults = {name: f'"{name}" is missing' for name in wanted if name not in given}
        for name, value in given.items():
            if name not in wanted:
                with contextlib.suppress(InvalidValue):  # a model or a path beside the metrics must not cost them
                    metrics[name] = _number_or_array(value)
            elif goals and isinstance(match := goals[name], Match):
                if (curve := match.read(name, value)) is None:
                    faults[name] = f'"{name}" is not finite'
                else:
                    metrics[name] = curve
            elif math.isfinite(number := _number(value, name if goals else None)):
                metrics[name] = number
            else:
                label = f'"{name}"' if goals else "the value"
                faults[name] = f"{label} is {None if value is None else number}"
        reason = ", ".join(faults.values()) or None
        errors = {name: error for name, error in errors.items() if name in metrics}
        return cls("failed" if len(faults) == len(wanted) else "done", metrics, errors, reason)


def named(returned: Any, wanted: list[str]) -> dict[str, Any]:
    """Metrics by name, from a dict, a named tuple or a pandas Series. A bare value will do where one is wanted."""
    if hasattr(returned, "_asdict"):
        returned = returned._asdict()
    if hasattr(returned, "keys") and (isinstance(returned, Mapping) or any(name in returned.keys() for name in wanted)):  # noqa: SIM118
        return {key: returned[key] for key in list(returned.keys()) if isinstance(key, str)}
    is_failure = returned is None or (isinstance(returned, float) and not math.isfinite(returned))
    if len(wanted) == 1 or is_failure:
        return dict.fromkeys(wanted, returned)
    example = ", ".join(f'"{name}": ...' for name in wanted)
    raise InvalidValue(f"A result must name its metrics, as in {{{example}}}, but is {repr(returned)[:200]}.")


def _number(value: Any, name: str | None) -> float:
    try:
        return as_value(value)
    except InvalidValue:
        if name is None:
            raise
        raise InvalidValue(f'"{name}" must be one number, but is {repr(value)[:200]}.') from None


def _number_or_array(value: Any) -> Any:
    """A finite number, or a read-only array of them."""
    array = as_array("A metric", value, LONGEST_ARRAY)
    if not np.isfinite(array).all():
        raise InvalidValue("A metric without a goal is kept only if it is finite.")
    return float(array.item()) if array.size == 1 else array


def _errors(stderr: Any, wanted: list[str], given: Mapping[str, Any]) -> dict[str, float]:
    if stderr is None:
        return {}
    if not isinstance(stderr, Mapping) and len(wanted) > 1:
        raise InvalidValue(f'stderr must name its metrics, as in {{"{wanted[0]}": {stderr!r}}}.')
    errors = {}
    for name, error in (stderr if isinstance(stderr, Mapping) else {wanted[0]: stderr}).items():
        if name not in given:
            raise InvalidValue(f'stderr names "{name}", which is not in the result. {hint(name, given)}')
        if np.size(error) > 1:
            raise InvalidValue(f'The stderr of "{name}" must be one number. For errors of a target, use scale=.')
        if error is not None and not (len(wanted) > 1 and math.isnan(as_value(error))):
            errors[name] = as_value(error)
            check_number("stderr", errors[name], low=0)
    return errors
