"""The outcome of a study."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from fbmco._utils.types import Params
from fbmco.problem import VALUE, Direction, Goal, Goals, Steps
from fbmco.results.html import cell, table
from fbmco.results.search_distribution import Agent, SearchDistribution
from fbmco.results.step_remarks import remarks_on_early_best, remarks_on_nan
from fbmco.space import Space
from fbmco.tables.column_types import mean_as_typed
from fbmco.tables.exporting import to_dataframe
from fbmco.tables.metric_columns import as_numbers
from fbmco.trial import FINISHED, Trial, brief, shown


@dataclass(frozen=True, repr=False)
class Result:
    """The answer, and the trials that led to it.

    Without noise, `params` and `value` are those of the best trial. With noise they are the evaluated
    point that the model predicts to be best and its predicted value, whose uncertainty is `stderr`.
    With goals, `value` is the first objective's, or NaN if there is none. With several objectives, the answer is the
    member of the Pareto `front` whose worst objective, as a share of the front's range, is the least bad.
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
    q: SearchDistribution | None  # with a `Match`, the plausible params; otherwise None unless the strategy has one
    agents: dict[str, Agent] | None  # None unless the strategy is a collective
    goals: dict[str, Goal] | None = None
    metrics: dict[str, Any] = field(default_factory=dict)
    stderrs: dict[str, float] = field(default_factory=dict)
    feasible: bool = True  # if not, no result is, and this one has the least violation
    front: list[Trial] = field(default_factory=list)  # the Pareto front of the feasible trials, best first
    estimated: bool = False  # whether the metrics, feasibility and the front are the model's, as under noise
    replicates: list[int] = field(default_factory=list)  # the numbers of the trials with a result at `params`
    trust: dict[str, float] = field(default_factory=dict)  # each earlier study's weight, from 0 to 1
    label: str = VALUE  # the heading under which a table first brought the metric "value"
    steps: Steps | None = None  # if trials report a learning curve

    @property
    def x(self) -> Any:
        """`params` as an array, in the order of the space."""
        return self.space.as_array(self.params)

    @property
    def fun(self) -> float:
        return self.value

    @property
    def nfev(self) -> int:
        """The number of finished trials, failed and stopped ones included."""
        return sum(trial.state in FINISHED for trial in self.trials)

    @property
    def _goals(self) -> Goals:
        return Goals.of(self.goals, self.direction)

    def _title(self, metric: str) -> str:
        return self.label if metric == VALUE else metric

    @property
    def remarks(self) -> list[str]:
        """Caveats about the answer, as sentences."""
        remarks = []
        missing = ", ".join(f'"{name}"' for name in self._goals if name not in self.metrics)
        if not self.feasible:
            broken = "limit" if self._goals.limited else "constraint"
            fault = f"lacks {missing}" if missing else f"breaks a {broken}, and falls least short"
            remarks.append(f"Nothing is feasible so far. This result {fault}.")
        elif missing:
            remarks.append(f"No feasible result has every metric. This one lacks {missing}.")
        elif self.objectives > 1:
            remarks.append(f"It is a balanced member of a front of {len(self.front)}.")
        if self.estimated:
            subject = "The value is" if len(self._goals) == 1 else "The metrics, feasibility and the front are"
            remarks.append(f"{subject} the model's estimate. {self._describe_measurements()}")
        if self.steps:
            remarks += remarks_on_early_best(self.steps, self.trials[self.number], self._goals.sign)
            remarks += remarks_on_nan(self.steps, self.trials)
        if self.trust:
            shares = ", ".join(f"{name} {share:.0%}" for name, share in self.trust.items())
            remarks.append(f"Trust in the earlier studies, by how well they predict this one: {shares}.")
        return remarks

    def _describe_measurements(self) -> str:
        goals = self._goals
        replicates = [as_numbers(self.trials[number].metrics, goals) for number in self.replicates or [self.number]]
        parts = []
        for name in goals.columns:
            values = [numbers[name] for numbers in replicates if name in numbers]
            listed = " and ".join(f"{value:.6g}" for value in values) or "nothing"
            told = listed if len(values) <= 3 else f"{mean_as_typed(values):.6g} (the mean of {len(values)})"
            parts.append(f"{self._title(name)} {told}")
        best = self.best_observed
        text = f"Measured at these settings: {', '.join(parts)}."
        if self.objectives == 1 and best.value is not None and best.number not in (self.number, *self.replicates):
            text += f" The best measured is {best.value:.6g}, in trial {best.number}."
        return text

    @property
    def objectives(self) -> int:
        """The number of objectives."""
        return len(self._goals.objectives)

    def __repr__(self) -> str:
        parts = [f"metrics={brief(self.metrics)}" if self.goals else f"value={self.value:.6g}"]
        if self.stderr is not None and not self.goals:
            parts.append(f"stderr={self.stderr:.2g}")
        if self.goals and self.estimated:
            parts.append("estimated=True")
        if not self.feasible:
            parts.append("feasible=False")
        elif self.objectives > 1 and self.front:
            parts.insert(0, f"a balanced member of a front of {len(self.front)}")
        return f"Result({', '.join(parts)}, params={self.params}, nfev={self.nfev}, stop_reason={self.stop_reason!r})"

    def _repr_html_(self) -> str:
        error = "" if self.stderr is None else f" ± {self.stderr:.2g}"
        label = "Value" if self.label == VALUE else cell(self.label)
        lead = "Trial" if self.goals else f"{label} <b>{self.value:.6g}</b>{error}, from trial"
        stopped = f" Stopped by: {cell(self.stop_reason)}." if self.stop_reason else ""
        remarks = "".join(f" <b>{cell(remark)}</b>" for remark in self.remarks)
        summary = f"<p>{lead} {self.number} of {self.nfev}.{stopped}{remarks}</p>"
        metrics = table(["metric", "value", "goal"], metric_rows(self)) if self.goals else ""
        return summary + metrics + table(["parameter", "value"], self.params.items())

    def to_dataframe(self) -> Any:
        """Return the trials as a pandas DataFrame."""
        return to_dataframe(self.space, self.trials, self._goals)


def metric_rows(result: Result) -> list[list[str]]:
    """List each metric's name, its value with any error, and its goal."""
    goals = {**result._goals.by_column, **result._goals}
    rows = []
    for name in {**goals, **result.metrics}:
        value = shown(result.metrics[name]) if name in result.metrics else "missing"
        error = f" ± {result.stderrs[name]:.2g}" if name in result.stderrs else ""
        rows.append([name, value + error, goals[name].in_words() if name in goals else ""])
    return rows
