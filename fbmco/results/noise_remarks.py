"""What to tell the user of readings that the answer does not rest on."""

from __future__ import annotations

from collections.abc import Sequence

from fbmco.strategies.screening import Change
from fbmco.trial import Trial, in_words

_MAX_LISTED = 5


def describe_suspects(suspects: Sequence[Trial]) -> str:
    listed = "; ".join(f"trial {trial.number} ({in_words(trial.metrics)})" for trial in suspects[:_MAX_LISTED])
    more = f"; and {len(suspects) - _MAX_LISTED} more" * (len(suspects) > _MAX_LISTED)
    first = suspects[0].number
    return (
        f"The other results contradict {listed}{more}, which the answer therefore discounts. Mend a mistake with "
        f"`correct({first}, ...)`, or drop it with `exclude({first})`. If a reading is right, a repeat will show that."
    )


def describe_change(change: Change, trials: Sequence[Trial]) -> str:
    if change.is_ongoing:
        return (
            f"From trial {change.start} on, the results disagree with the earlier ones as a whole, so the objective "
            "has changed, and the answer rests on the later ones alone. Start a new study, with `learn_from=` this "
            f"one. If it is the later results that are wrong, drop each, as with `exclude({change.start})`."
        )
    return (
        f"The results of trials {change.start} to {min(change.end, len(trials)) - 1} disagree with the others as a "
        "whole, as those of a batch that is off do, so the answer leaves them out. Mend each with "
        f"`correct({change.start}, ...)`, or drop it with `exclude({change.start})`. If the objective has changed, "
        "start a new study, with `learn_from=` this one."
    )
