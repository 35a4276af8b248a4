"""What the search remembers of how it chose a trial. `origin` and `diagnostics` tell people; the code reads these."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from fbmco._utils.types import Memory

Role = Literal[
    "told",  # it was never asked for
    "design",
    "guess",
    "transfer",  # the incumbent of an earlier study
    "replicate",
    "final replicate",  # a repeat of the answer, with which a study ends
    "noise check",
    "outage check",  # a repeat of a point that worked, after many failures in a row
    "enqueued",
    "retry",
    "global",
    "predicted best",
    "local",
    "polish",  # a local proposal at the study's best trial, after a restart has left its basin
]


@dataclass(frozen=True)
class GenerationRecord:
    """The search distribution of a sampling strategy, kept with the first trial that was drawn from it."""

    q: Memory | None = None  # None for a restart, which draws uniformly
    uncorrected: Memory | None = None  # q before its correction for masking, which the next fit is smoothed with
    parts: dict[str, Memory] | None = None  # the distributions that were stacked into q, by name
    beta: float | None = None  # the inverse temperature that an annealing schedule goes on from
    is_local: bool = False  # whether q is centred on a trust-region proposal
