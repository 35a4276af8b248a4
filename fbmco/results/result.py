"""The outcome of a study."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fbmco._utils.types import Params
from fbmco.problem import VALUE, Cost, Direction, Goal, Goals, Steps
from fbmco.results.calibration_posterior import CalibrationPosterior
from fbmco.results.equalities import has_equalities, remarks_on_misses
from fbmco.results.html import render
from fbmco.results.precision import rounded, with_error
from fbmco.results.search_distribution import Agent, SearchDistribution
from fbmco.space import Space
from fbmco.tables.column_types import mean_as_typed
from fbmco.tables.exporting import to_dataframe
from fbmco.tables.metric_columns import as_numbers
from fbmco.trial import FINISHED, Trial, kind_of_failure

_STRONG_CORRELATION = 0.5
_MAX_CORRELATIONS = 3
_NEEDS_DIGITS = 0.999  # a correlation at which rounding to the ± can leave the valley

Estimates = dict[int, tuple[dict[str, Any], dict[str, float]]]
"""A model's metrics and their standard errors, by the number of a trial."""


_MAX_KINDS = 3  # of failure, in a remark
_FEW_TRIALS = 5  # up to which a search has only its initial design


@dataclass(frozen=True, repr=False)
class Result:
    """The best params of a study (its answer), and the trials that led to them.

    Without noise the answer is the best trial. With noise it is the evaluated point that the model predicts to be best.
    With several objectives it is a balanced member of the Pareto front: the one whose worst objective, as a share of
    the front's range, is the least bad. With an equality, it is chosen among the members that meet it.
    Under uncertainty it is a design, without the `Uncertain` inputs, and its value and metrics are statistics.

    Attributes:
        params: The answer's params, by name.
        value: Its value, or with goals its first objective's; NaN if there is no objective.
        stderr: The uncertainty of `value`, in its units, or None if it has none.
        stop_reason: Why the run ended: "budget", "time", "target", "stagnation", "acquisition", "exhausted",
            "callback", "no cost", "change", "outage", "updated" or "interrupted".
            None if no run has just ended, as with ask and tell.
        number: The number of the trial that `params` come from.
        best_observed: The trial with the best measured value, feasible ones first, whatever the model predicts.
        trials: Every trial in order of number, whatever its state.
        space: The search space.
        direction: "minimize" or "maximize", for `value`.
        q: A distribution over good params, with `sample`, `modes`, `spread` and `sensitivity`: a calibration's
            posterior, or a sampling strategy's search distribution. Otherwise None.
        agents: Under `Collectives`, each parameter's `moves` and their final `probabilities`. Otherwise None.
        goals: The goal of each metric, or None if the study has a single value.
        metrics: The answer's metrics, by name.
        stderrs: Their standard errors, by name, where they have any.
        feasible: False if no trial meets every constraint and equality. The answer is then the nearest miss.
        front: The Pareto front: the feasible trials that no other dominates, best in the first objective first.
        estimated: Whether the value, the metrics, feasibility and the front are the model's, as under noise.
        replicates: The numbers of all trials that have a result at `params`; under uncertainty, the fresh draws there.
        trust: Each earlier study's transfer-learning weight, from 0 to 1, by its name.
        label: The name of the value in tables and plots.
        steps: The study's `Steps`, if trials report learning curves.
        budget: The study's `Cost`, or None if its budget counts trials.
        cost: What all the trials have cost, under a `Cost`.
        front_estimates: If `estimated`, the model's metrics and standard errors for each member of the front, by its
            trial's number.
        suspects: The numbers of the trials whose readings the others contradict, and which the model discounts.
        probabilities: Under uncertainty, the chance with which each limit holds at the answer, by its metric's name.
        probability_stderrs: Their standard errors.
    """

    params: Params
    value: float
    stderr: float | None
    stop_reason: str | None
    number: int
    best_observed: Trial
    trials: list[Trial]
    space: Space
    direction: Direction
    q: SearchDistribution | None
    agents: dict[str, Agent] | None
    goals: dict[str, Goal] | None = None
    metrics: dict[str, Any] = field(default_factory=dict)
    stderrs: dict[str, float] = field(default_factory=dict)
    feasible: bool = True
    front: list[Trial] = field(default_factory=list)
    estimated: bool = False
    replicates: list[int] = field(default_factory=list)
    trust: dict[str, float] = field(default_factory=dict)
    label: str = VALUE
    steps: Steps | None = None
    budget: Cost | None = None
    cost: float | None = None
    front_estimates: Estimates = field(default_factory=dict)
    suspects: list[int] = field(default_factory=list)
    probabilities: dict[str, float] = field(default_factory=dict)
    probability_stderrs: dict[str, float] = field(default_factory=dict)
    _discounted: frozenset[int] = frozenset()  # those, and the trials on the other side of a change
    _findings: list[str] = field(default_factory=list)  # remarks that took a model to make

    @property
    def x(self) -> Any:
        """`params` as an array of shape (d,), in the order of the space, with NaN where inactive."""
        return self.space.design.as_array(self._flat_params)

    @property
    def _flat_params(self) -> Params:
        return self.space.nesting.flat(self.params)

    @property
    def fun(self) -> float:
        """`value`, under SciPy's name for it."""
        return self.value

    @property
    def nfev(self) -> int:
        """The number of finished trials, failed and stopped ones included."""
        return sum(trial.state in FINISHED for trial in self.trials)

    @property
    def failures(self) -> dict[str, int]:
        """The number of failed trials of each kind, the commonest first. A kind is named by its first `reason`."""
        kinds: dict[str, list[str]] = defaultdict(list)
        for reason in (trial.short_reason or "" for trial in self.trials if trial.state == "failed"):
            kinds[kind_of_failure(reason)].append(reason[:200])
        return {reasons[0]: len(reasons) for reasons in sorted(kinds.values(), key=len, reverse=True)}

    @property
    def param_stderrs(self) -> dict[str, float]:
        """The standard error of each number in `params`, if they are a calibration's least-squares fit."""
        return dict(self._calibration.stderrs) if self._calibration else {}

    @property
    def correlations(self) -> dict[tuple[str, str], float]:
        """The correlation of each pair in `param_stderrs`, the strongest first."""
        return dict(self._calibration.correlations) if self._calibration else {}

    @property
    def _calibration(self) -> CalibrationPosterior | None:
        return self.q if isinstance(self.q, CalibrationPosterior) and self.objectives == 1 else None

    @property
    def _is_balanced(self) -> bool:
        return self.feasible and self.objectives > 1 + has_equalities(self._goals, self.space)

    @property
    def _goals(self) -> Goals:
        return Goals.of(self.goals, self.direction)

    def _can_be_answer(self, trial: Trial) -> bool:
        return trial._can_answer and trial.feasible and trial.number not in self._discounted

    def _title(self, metric: str) -> str:
        return self.label if metric == VALUE else metric

    @property
    def remarks(self) -> list[str]:
        """Caveats about the answer, as sentences."""
        remarks = list(self._findings)
        missing = ", ".join(f'"{name}"' for name in self._goals if name not in self.metrics)
        if not self.feasible and not self.front:
            broken = "limit" if self._goals.limited else "constraint"
            fault = f"lacks {missing}" if missing else f"breaks a {broken}, and falls least short"
            remarks.append(f"Nothing is feasible so far. This result {fault}.")
        elif missing:
            remarks.append(f"No feasible result has every metric. This one lacks {missing}.")
        elif self._is_balanced:
            remarks.append(f"It is a balanced member of a front of {len(self.front)}.")
        if not missing:
            remarks += remarks_on_misses(self._goals, self.space, self.metrics)
        if self._calibration:
            remarks += self._calibration.remarks
        if self.space.is_uncertain:
            remarks.append(
                f"The figures are statistics of the design, from the model and {len(self.replicates)} fresh draws "
                "there."
                if self.replicates
                else "The figures are statistics of the design, from the model and its errors at held-out trials. "
                "Give a `budget=`, whose last trials check the answer."
            )
        elif self.estimated:
            subject = "The value is" if len(self._goals) == 1 else "The metrics, feasibility and the front are"
            remarks.append(f"{subject} the model's estimate. {self._describe_measurements()}")
        if failures := self.failures:
            kinds = "; ".join(f"{count} with {kind}" for kind, count in list(failures.items())[:_MAX_KINDS])
            remarks.append(
                f"{sum(failures.values())} of {self.nfev} trials failed: {kinds}. Once mended, `retry` them."
            )
        if self.budget and self.nfev < _FEW_TRIALS and (self.cost or 0) >= self.budget.allowance:
            took = "The first evaluation" if self.nfev == 1 else f"Only {self.nfev} evaluations"
            remarks.append(f"{took} took the whole allowance, so there was hardly a search. Raise it, and run again.")
        if self.stop_reason == "no cost":
            remarks.append("The run was ended, as its trials cost next to nothing. Check the cost, or count trials.")
        if self.trust:
            shares = ", ".join(f"{name} {share:.0%}" for name, share in self.trust.items())
            remarks.append(f"Trust in the earlier studies, by how well they predict this one: {shares}.")
        return remarks

    @property
    def _cost_in_words(self) -> str:
        return f"Spent {self.cost:.4g} of {self.budget.allowance:g} {self.budget.unit}." if self.budget else ""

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
        if (
            self.objectives == 1
            and best.value is not None
            and best.number not in (self.number, *self.replicates, *self._discounted)
        ):
            text += f" The best measured is {best.value:.6g}, in trial {best.number}."
        return text

    @property
    def objectives(self) -> int:
        """The number of objectives."""
        return len(self._goals.objectives)

    def __repr__(self) -> str:
        if self.goals:
            metrics = (f"{name!r}: {with_error(value, self.stderrs.get(name))}" for name, value in self.metrics.items())
            parts = [f"metrics={{{', '.join(metrics)}}}"]
        elif self.stderr is None:
            parts = [f"value={self.value:.6g}"]
        else:
            parts = ["value={}, stderr={}".format(*rounded(self.value, self.stderr))]
        if self.probabilities:
            parts.append(f"probabilities={{{', '.join(f'{n!r}: {_chance(self, n)}' for n in self.probabilities)}}}")
        elif self.goals and self.estimated:
            parts.append("estimated=True")
        if self.cost is not None:
            parts.append(f"cost={self.cost:.4g}")
        if not self.feasible:
            parts.append("feasible=False")
        elif self._is_balanced and self.front:
            parts.insert(0, f"a balanced member of a front of {len(self.front)}")
        errors = self.param_stderrs
        params = (
            f"{n!r}: {with_error(v, errors[n]) if n in errors else repr(v)}" for n, v in self._flat_params.items()
        )
        parts.append(f"params={{{', '.join(params)}}}")
        if strongest := _strongest_correlations(self):
            parts.append(f"correlations={{{', '.join(f'{pair}: {text}' for pair, text in strongest.items())}}}")
        if failures := self.failures:
            parts.append(f"failed={sum(failures.values())}")
        if self.suspects:
            parts.append(f"suspects={self.suspects}")
        has_change = len(self._discounted) > len(self.suspects)
        if remarks := self.remarks if self._goals.matches else self._findings[:has_change]:
            parts.append(f"remarks={remarks}")
        return f"Result({', '.join(parts)}, nfev={self.nfev}, stop_reason={self.stop_reason!r})"

    def _repr_html_(self) -> str:
        return as_html(self)

    def to_dataframe(self) -> Any:
        """Tabulate the trials.

        Returns:
            A pandas DataFrame with a row for each trial.

        Raises:
            MissingExtra: If pandas is not installed.
        """
        return to_dataframe(self.space, self.trials, self._goals)


def as_html(result: Result, spell: Callable[[str], str] = str) -> str:
    """Render a result. `spell` may rewrite its remarks and notes."""
    return render(
        "results/result.html",
        result=result,
        label="Value" if result.label == VALUE else result.label,
        value=result.value if result.stderr is None else with_error(result.value, result.stderr),
        cost=result._cost_in_words,
        remarks=list(map(spell, result.remarks)),
        metrics=metric_rows(result),
        params=param_rows(result),
        notes=list(map(spell, notes_on_errors(result))),
    )


def metric_rows(result: Result) -> list[list[str]]:
    """List each metric's name, its value with any error, and its goal."""
    goals = {**result._goals.by_column, **result._goals}
    rows = []
    for name in {**goals, **result.metrics}:
        value = with_error(result.metrics[name], result.stderrs.get(name)) if name in result.metrics else "missing"
        rows.append([name, value, goals[name].in_words() if name in goals else ""])
        if name in result.probabilities:
            rows.append(
                [
                    f"chance that {name} holds",
                    _chance(result, name),
                    f"at least {goals[name].required_probability:.15g}",
                ]
            )
    return rows


def _chance(result: Result, name: str) -> str:
    return with_error(result.probabilities[name], result.probability_stderrs[name])


def param_rows(result: Result) -> list[list[Any]]:
    """List each parameter's name, and its value with any error."""
    errors = result.param_stderrs
    return [[name, with_error(v, errors[name]) if name in errors else v] for name, v in result._flat_params.items()]


def notes_on_errors(result: Result) -> list[str]:
    """Say what the parameters' ± is, and which of them are most strongly correlated."""
    if not result.param_stderrs:
        return []
    notes = ["Each ± is one standard error, which allows for the size and the pattern of the residuals."]
    if fixed := ", ".join(name for name in result._flat_params if name not in result.param_stderrs):
        notes.append(f"It holds {fixed} fixed.")
    if strongest := _strongest_correlations(result):
        pairs = "; ".join(f"{one} and {other}, {text}" for (one, other), text in strongest.items())
        notes.append(f"Strongest correlations: {pairs}.")
    if any(abs(correlation) > _NEEDS_DIGITS for correlation in result.correlations.values()):
        notes.append("Rounded, such correlated params fit worse. To reproduce the fit, take them from `result.params`.")
    return notes


def _strongest_correlations(result: Result) -> dict[tuple[str, str], str]:
    """Format the strongest correlation and the next strong ones, with the digits that tell each from 1."""
    texts: dict[tuple[str, str], str] = {}
    for pair, correlation in list(result.correlations.items())[:_MAX_CORRELATIONS]:
        if abs(correlation) >= _STRONG_CORRELATION or not texts:
            decimals = max(2, math.ceil(-math.log10(max(1 - abs(correlation), 1e-6))))
            texts[pair] = f"{correlation:z.{decimals}f}"
    return texts
