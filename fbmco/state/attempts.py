"""What becomes of a trial when an attempt at it ends: a state machine, with no I/O.

                 started                   a result, an error, a timeout, pruning
    waiting  ─────────────►  running  ───────────────────────────────────────────►  ended
       │     ◄─────────────                                                           ▲
       │       interrupted                                                            │
       └──────────────────────── `outcome_without_attempt` ───────────────────────────┘

A trial from `ask` is pending without being in either of the first two states, and waits for its result for ever.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from fbmco.runner import Attempt, Ending, Runner
from fbmco.state.outcome import Outcome
from fbmco.trial import Trial

INTERRUPTED = "it was interrupted"
_MAX_FRUITLESS = 3  # interruptions in a row with no new step


def is_waiting(trial: Trial) -> bool:
    """Return whether the next run is to take a trial up, before it starts any new one."""
    return trial.state == "pending" and trial._runner is None and (trial._is_queued or bool(trial._attempts))


def must_run_alone(trial: Trial) -> bool:
    """Return whether one more death would fail a trial, which must then not be the doing of another in its job."""
    return _fruitless(trial._attempts) == _MAX_FRUITLESS - 1 and trial._attempts[-1].ending != "signal"


def started(trial: Trial, runner: Runner | None) -> Trial:
    return replace(trial, _runner=runner, _is_queued=False)


def interrupted(trial: Trial, ending: Ending) -> Trial:
    return replace(trial, _runner=None, _attempts=(*trial._attempts, Attempt(ending, len(trial._curve))))


def is_superseded(trial: Trial, attempt: int) -> bool:
    """Return whether an attempt, counted from 0, has been given up. Its steps and files are then no longer wanted."""
    return len(trial._attempts) > attempt


def after_evaluation(
    trial: Trial, attempt: int, ending: Ending | None, is_whole_result: bool, has_checkpoint: bool
) -> Literal["record", "interrupt", "drop"]:
    """Decide what to do with an evaluation that has come back. `ending` says how its worker died, if it did."""
    if is_superseded(trial, attempt):
        return "record" if is_whole_result else "drop"
    # A crash is the setting's own doing, unless the run was getting somewhere.
    is_worth_another = ending == "signal" or (
        ending == "crash" and has_checkpoint and len(trial._curve) > _furthest(trial._attempts)
    )
    return "interrupt" if trial.state == "pending" and is_worth_another else "record"


def outcome_without_attempt(trial: Trial, is_in_space: bool, is_budget_spent: bool) -> Outcome | None:
    """Return the outcome of a waiting trial that is not to be taken up. One that is "stopped" keeps its steps."""
    if _fruitless(trial._attempts) >= _MAX_FRUITLESS:
        return Outcome(
            "failed",
            reason=f"it was interrupted {_MAX_FRUITLESS} times in a row without getting further, so it may be what "
            "kills its jobs, as by running out of memory or time",
        )
    if trial._curve and not (is_in_space and (trial._curve.is_complete or not is_budget_spent)):
        return Outcome("stopped", reason=INTERRUPTED)
    return None if is_in_space else Outcome("excluded", reason="abandoned, and now outside the space")


def with_late_result(trial: Trial) -> Trial | None:
    """Mark a lost attempt as having brought its result after all, or return None if none is left that could."""
    for place, attempt in enumerate(trial._attempts):
        if attempt.ending == "lost":
            late = replace(attempt, ending="late")
            return replace(trial, _attempts=(*trial._attempts[:place], late, *trial._attempts[place + 1 :]))
    return None


def _furthest(attempts: tuple[Attempt, ...]) -> int:
    return max((attempt.steps for attempt in attempts), default=0)


def _fruitless(attempts: tuple[Attempt, ...]) -> int:
    count = furthest = 0
    for attempt in attempts:
        count = 0 if attempt.steps > furthest else count + (attempt.ending != "given back")
        furthest = max(furthest, attempt.steps)
    return count
