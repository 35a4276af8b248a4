"""The trials that one run holds. The decisions are those of `state/attempts.py`; this stores them."""

from __future__ import annotations

from collections.abc import Callable

from fbmco.evaluation import Evaluation
from fbmco.loop.budget import Budget
from fbmco.loop.intermediate_values import outcome_of_curve
from fbmco.runner import Ending, Runner
from fbmco.space.sampling import contains
from fbmco.state import attempts
from fbmco.state.recording import record
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.storage.serialization import check_available
from fbmco.trial import Trial, has_files


class Claims:
    """`is_running` says whether a pending trial's runner may yet bring its result."""

    def __init__(self, study: Study, runner: Runner, is_running: Callable[[Trial], bool]) -> None:
        self._study = study
        self._runner = runner
        self._is_running = is_running
        self._attempts: dict[int, int] = {}  # for each trial that was started here, which attempt that was
        self._evaluating: set[int] = set()

    def begin(self, trial: Trial) -> None:
        self._attempts[trial.number] = len(trial._attempts)
        self._evaluating.add(trial.number)

    def holds(self, number: int) -> bool:
        """Return whether this run's last attempt at a trial still counts. It does after the trial has been pruned."""
        return not attempts.is_superseded(self._study.trials[number], self._attempts[number])

    @property
    def allows_another(self) -> bool:
        """Whether a further trial may start beside those that are being evaluated."""
        trials = [*self._unattended(), *(self._study.trials[number] for number in self._evaluating)]
        return not (self._evaluating and any(map(attempts.must_run_alone, trials)))

    def take_up(self, budget: Budget, can_start: bool = True) -> Trial | None:
        """End the waiting trials that cannot go on, and if it `can_start` claim the first that there is room for."""
        study = self._study

        def choose(transaction: Transaction) -> Trial | None:
            for trial in self._unattended():
                if self._end_unless_it_goes_on(transaction, trial, budget.is_spent):
                    return trial
                if can_start and (budget.has_room() or trial._curve.is_complete):  # that one has only to be saved
                    check_available(study.space)
                    return transaction.put(attempts.started(trial, self._runner))
            return None

        while choose(Transaction()):  # first without the storage's lock, as there is seldom anything to do
            if (chosen := study.update(choose)) and study.trials[chosen.number].state == "pending":
                return study.trials[chosen.number]
        return None

    def repeat_best(self, budget: Budget) -> Trial | None:
        """Claim a new trial at the best point, to see whether that still works."""
        study = self._study

        def edit(transaction: Transaction) -> Trial | None:
            if not (study.best and budget.has_room()):
                return None
            check = Trial(len(study.trials), study.best._params, "outage check", _role="outage check")
            return transaction.put(attempts.started(check, self._runner))

        return study.trials[trial.number] if (trial := study.update(edit)) else None

    def should_record(self, number: int, evaluation: Evaluation) -> bool:
        """Deal with an evaluation that has come back, unless its outcome is to be recorded."""
        study, trial = self._study, self._study.trials[number]
        self._evaluating.discard(number)
        attempt = self._attempts[number]
        is_whole = evaluation.outcome.state == "done" and not study.problem.steps
        has_checkpoint = bool(evaluation.ending) and has_files(trial._directory)
        verdict = attempts.after_evaluation(trial, attempt, evaluation.ending, is_whole, has_checkpoint)
        if verdict == "interrupt" and evaluation.ending:
            self.give_back(evaluation.ending, number)
        return verdict == "record"

    def give_back(self, ending: Ending, only: int | None = None) -> None:
        """Leave this run's pending trials, or `only` one, for the next attempt."""

        def own() -> list[Trial]:
            return [t for t in self._study.pending.values() if t._runner == self._runner and only in (None, t.number)]

        def edit(transaction: Transaction) -> None:
            for trial in own():
                self._end_unless_it_goes_on(transaction, transaction.put(attempts.interrupted(trial, ending)), False)

        if own():
            self._study.update(edit)

    def _unattended(self) -> list[Trial]:
        # After a suspension, this run may still be evaluating a trial that another has taken and given up.
        return [
            attempts.interrupted(trial, "lost") if trial._runner else trial
            for trial in self._study.pending.values()
            if trial.number not in self._evaluating
            and (attempts.is_waiting(trial) or (trial._runner and not self._is_running(trial)))
        ]

    def _end_unless_it_goes_on(self, transaction: Transaction, trial: Trial, is_budget_spent: bool) -> bool:
        study = self._study
        is_in_space = contains(study.space, study.arrays["x"][[trial.number]])
        if outcome := attempts.outcome_without_attempt(trial, is_in_space, is_budget_spent):
            is_stopped = outcome.state == "stopped"
            record(study, transaction, trial, outcome_of_curve(study, trial, outcome.reason) if is_stopped else outcome)
        return outcome is not None
