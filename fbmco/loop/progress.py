"""Show a run's progress on standard error: a bar on a terminal or in a notebook, or else a line for each trial."""

from __future__ import annotations

import contextlib
import sys
from typing import Any

from tqdm import tqdm

from fbmco.loop.budget import Budget
from fbmco.problem import SECONDS
from fbmco.state.study import Study
from fbmco.strategies.history import allowing_only_answers, observed_history
from fbmco.strategies.screening import Screening
from fbmco.trial import Trial, in_words

_COST_BAR = "{l_bar}{bar}| {n:.4g}/{total:.4g} {unit} [{elapsed}<{remaining}{postfix}]"
_LONGEST = 300  # characters of a trial's params or of its outcome


class Progress:
    def __init__(self, budget: Budget, is_shown: bool) -> None:
        self._study = study = budget.study
        has_bar = is_shown and ("ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty()))
        self._unit = budget.unit if study.problem.cost else f"{budget.unit}s"
        self._has_lines = is_shown and not has_bar
        if is_shown and study.finished and study.storage.address:
            _print(f"Loaded {study.finished:,} finished trials from {study.storage}.")
        style: Any = {"bar_format": _COST_BAR} if study.problem.cost else {}
        self._bar = tqdm(disable=not has_bar, total=budget.total, initial=budget.spent, unit=budget.unit, **style)

    def update(self, budget: Budget, finished: Trial | None = None) -> None:
        if finished and self._has_lines:
            spent = f"{budget.spent:g}" + (f" of {budget.total:g}" if budget.total else "")
            _print(f"{_describe(finished)} [{', '.join(filter(None, [f'{spent} {self._unit}', _best(self._study)]))}]")
        if not self._bar.disable:
            if finished:
                self._bar.set_postfix_str(_best(self._study), refresh=False)
            self._bar.total = budget.total and max(budget.total, budget.spent)  # a trial may overrun
            self._bar.update(budget.spent - self._bar.n)

    def close(self) -> None:
        self._bar.close()


def _describe(trial: Trial) -> str:
    metrics = {name: value for name, value in trial.metrics.items() if name != SECONDS}
    outcome = trial.short_reason if trial.state == "failed" or not metrics else in_words(metrics)
    took = "" if trial.seconds is None else f" in {trial.seconds:.2f} s"
    return (
        f"Trial {trial.number} {trial.state}{took}: {(outcome or '')[:_LONGEST]}; {in_words(trial._params)[:_LONGEST]}"
    )


def _print(line: str) -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # a full or closed log must not end the run
        sys.stderr.write("".join(each if each.isprintable() else repr(each)[1:-1] for each in line) + "\n")
        sys.stderr.flush()


def _best(study: Study) -> str:
    if study.space.is_uncertain:  # the best trial is only a lucky scenario
        return ""
    if not (study.best and study.best.feasible):
        return "nothing feasible yet" if study.best else ""
    history = Screening.stored_in(study).trusted(allowing_only_answers(observed_history(study), study))
    if history.metrics and history.objectives != 1:
        return f"{len(history.metrics.front)} {'on the front' if history.objectives else 'feasible'}"
    value = study.trials[history.best].value
    return "" if value is None else f"best {value:.6g}"
