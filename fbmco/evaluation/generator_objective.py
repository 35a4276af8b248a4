"""Call an objective that yields a learning curve."""

from __future__ import annotations

import functools
import inspect
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from fbmco._utils.checks import as_value
from fbmco.errors import InvalidValue
from fbmco.evaluation.objective import NEEDS_STEPS, Evaluation, Objective, Report
from fbmco.study.outcome import Outcome

Listener = Callable[[int, int, float], bool]
"""Gets a trial's number, a step's number from 1 and its value. Returns whether the trial is to go on."""

_NEEDS_YIELD = "With steps=, it must yield a value after each step. Use yield, or drop steps=."


@dataclass(frozen=True)
class Training:
    objective: Objective

    def __call__(self, argument: Any, report: Report) -> Evaluation:
        """Pass each step's value to `report`, whose errors propagate. A success has no metrics."""
        values = self._values(argument)
        try:
            for step, value in enumerate(values, 1):
                if isinstance(value, Evaluation):
                    return value
                if not report(step, value):
                    break
        finally:
            values.close()
        return Evaluation(Outcome("done"))

    def _values(self, argument: Any) -> Any:
        """Yield each step's value, and then any failure."""
        count = 0
        try:
            returned = self.objective(argument)
            if not isinstance(returned, Iterator):
                reason = f"it returned {repr(returned)[:200]}"
                yield Evaluation(Outcome("failed", reason=reason), _NEEDS_YIELD, is_surely_broken=True)
                return
            try:
                for count, value in enumerate(returned, 1):  # noqa: B007
                    yield value if isinstance(value, Evaluation) else as_value(value)
            finally:
                _close(returned)
        except Exception as error:
            yield replace(Evaluation.of_error(error), advice="If it fails only in places, yield NaN there.")
            return
        if not count:
            yield Evaluation(Outcome("failed", reason="it yielded nothing"), _NEEDS_YIELD, looks_like_typo=True)


def check_has_no_steps(objective: Objective) -> None:
    while isinstance(objective, functools.partial):
        objective = objective.func
    if any(map(inspect.isgeneratorfunction, (inspect.unwrap(objective), type(objective).__call__))):
        raise InvalidValue(f"The objective yields its values. {NEEDS_STEPS}")


def _close(values: Iterator[Any]) -> None:
    """Run a generator's `finally`. The trial has its values by then, so an error there is only logged."""
    try:
        getattr(values, "close", lambda: None)()
    except Exception:
        logging.getLogger("fbmco").exception("The objective failed while it was being stopped.")
