"""A budget in seconds, money or any other cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fbmco._utils.checks import is_number
from fbmco.errors import InvalidValue

SECONDS = "seconds taken"  # the metric under which a measured cost is recorded


@dataclass(frozen=True)
class Cost:
    """A budget for the total cost of a study's evaluations, such as seconds or money, in place of a number of trials.

    The search is then cost-aware: it prefers cheap trials while much of the allowance is left.

    Args:
        allowance: The total, in the metric's units. No evaluation starts once it is spent, so the last ones may overrun
            it.
        metric: The metric in which the objective returns each evaluation's cost. It needs no goal. By default the cost
            is the seconds that the objective takes, added up over workers.

    Raises:
        InvalidValue: If `allowance` is not a positive number, or `metric` is not a name.

    Examples:
        >>> import fbmco as fb
        >>> def run(params):
        ...     return {"loss": params["x"] ** 2, "euros": 10}
        >>> budget = fb.Cost(30, metric="euros")
        >>> fb.optimize(run, {"x": fb.Real(-1, 1)}, {"loss": fb.Minimize()}, budget).cost
        30.0
    """

    allowance: float
    _: KW_ONLY
    metric: str | None = None

    def __post_init__(self) -> None:
        if not (is_number(self.allowance) and self.allowance > 0):
            raise InvalidValue(f"A cost's allowance must be a finite number above 0, but is {self.allowance!r}.")
        object.__setattr__(self, "allowance", float(self.allowance))
        if not (self.metric is None or (isinstance(self.metric, str) and self.metric.strip())):
            raise InvalidValue(f'A cost\'s metric must be a name, such as "euros", but is {self.metric!r}.')

    @property
    def name(self) -> str:
        """The metric that holds each trial's cost."""
        return self.metric or SECONDS

    @property
    def unit(self) -> str:
        """The cost's name for a reader: its metric, or "seconds"."""
        return self.metric or "seconds"

    def of(self, metrics: Mapping[str, Any]) -> float | None:
        """Look up the cost of an evaluation.

        Args:
            metrics: The evaluation's metrics, by name.

        Returns:
            The cost, or None if it is missing or invalid.
        """
        cost = metrics.get(self.name)
        return cost if isinstance(cost, float) and cost >= 0 else None

    def describe_fault(self, metrics: Mapping[str, Any]) -> str:
        """Explain why `of` finds no cost.

        Args:
            metrics: The evaluation's metrics, by name.

        Returns:
            A message that also says how to give one.
        """
        if self.name in metrics:
            return f'The cost "{self.unit}" must be one number of at least 0, but is {metrics[self.name]}.'
        if self.metric is None:
            return "The budget is in seconds. Say how many this took, with `cost=`."
        others = f", among {list(metrics)}" if metrics else ""
        return f'The result has no finite number for its cost, "{self.metric}"{others}. Give one, or fix the name.'
