"""The outcome of a study."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from fbmco._types import Params
from fbmco.loop.distribution import Agent, SearchDistribution
from fbmco.space import Space
from fbmco.study import Trial
from fbmco.study.study import Direction
from fbmco.study.tables.exporting import to_dataframe


@dataclass(frozen=True)
class Result:
    """The answer, and the trials that led to it.

    Without noise, `params` and `value` are those of the best trial. With noise they are the evaluated
    point that the model believes best and its predicted value, whose uncertainty is `stderr`.
    """

    params: Params
    value: float
    stderr: float | None
    stop_reason: str | None
    number: int = field(repr=False)  # of the trial that `params` come from
    best_observed: Trial = field(repr=False)
    trials: list[Trial] = field(repr=False)
    space: Space = field(repr=False)
    direction: Direction = field(repr=False)
    q: SearchDistribution | None = field(repr=False)  # None unless the strategy draws from one
    agents: dict[str, Agent] | None = field(repr=False)  # None unless the strategy is a collective

    @property
    def x(self) -> Any:
        """`params` as an array, in the order of the space."""
        return self.space.as_array(self.params)

    @property
    def fun(self) -> float:
        return self.value

    @property
    def nfev(self) -> int:
        """The number of finished trials, failed ones included."""
        return sum(trial.state in ("done", "failed") for trial in self.trials)

    def to_dataframe(self) -> Any:
        """The trials as a pandas DataFrame."""
        return to_dataframe(self.space, self.trials)
