"""The outcome of a study."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fbmco._types import Params
from fbmco.results.distribution import Agent, SearchDistribution
from fbmco.results.html import cell, table
from fbmco.space import Space
from fbmco.study import Trial
from fbmco.study.study import Direction
from fbmco.study.tables.exporting import to_dataframe

NOTHING_FEASIBLE = "It breaks a constraint, as does every other result so far."


@dataclass(frozen=True, repr=False)
class Result:
    """The answer, and the trials that led to it.

    Without noise, `params` and `value` are those of the best trial. With noise they are the evaluated
    point that the model believes best and its predicted value, whose uncertainty is `stderr`.
    """

    params: Params
    value: float
    stderr: float | None
    stop_reason: str | None
    number: int  # of the trial that `params` come from
    best_observed: Trial
    trials: list[Trial]
    space: Space
    direction: Direction
    q: SearchDistribution | None  # None unless the strategy draws from one
    agents: dict[str, Agent] | None  # None unless the strategy is a collective

    @property
    def x(self) -> Any:
        """`params` as an array, in the order of the space."""
        return self.space.as_array(self.params)

    @property
    def feasible(self) -> bool:
        """False only if every result was told at params that break a constraint."""
        return self.trials[self.number].feasible

    @property
    def fun(self) -> float:
        return self.value

    @property
    def nfev(self) -> int:
        """The number of finished trials, failed ones included."""
        return sum(trial.state in ("done", "failed") for trial in self.trials)

    def __repr__(self) -> str:
        error = "" if self.stderr is None else f", stderr={self.stderr:.2g}"
        error += "" if self.feasible else ", feasible=False"
        ending = f"nfev={self.nfev}, stop_reason={self.stop_reason!r}"
        return f"Result(value={self.value:.6g}{error}, params={self.params}, {ending})"

    def _repr_html_(self) -> str:
        error = "" if self.stderr is None else f" ± {self.stderr:.2g}"
        stopped = f" Stopped by: {cell(self.stop_reason)}." if self.stop_reason else ""
        stopped += "" if self.feasible else f" <b>{NOTHING_FEASIBLE}</b>"
        summary = f"<p>Value <b>{self.value:.6g}</b>{error}, from trial {self.number} of {self.nfev}.{stopped}</p>"
        return summary + table(["parameter", "value"], self.params.items())

    def to_dataframe(self) -> Any:
        """The trials as a pandas DataFrame."""
        return to_dataframe(self.space, self.trials)
