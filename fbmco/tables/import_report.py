"""The summary of an import."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

_SHOWN = 20


@dataclass
class ImportReport:
    """What became of a table's rows. Lists hold row numbers as a spreadsheet shows them, or index labels.

    Attributes:
        added: The number of results for params that were never asked for.
        completed: The number of results for pending trials.
        known: The number of results that the study already had.
        blank: The rows that were skipped for having no result.
        out_of_range: The rows outside the bounds, which were imported all the same.
        infeasible: The rows that break a constraint. They are modelled, but never the best.
        updated: The rows with a later edit, such as a note, which their trials now have.
        skipped: The rows that were skipped as units, averages, pruned runs or invalid.
        remarks: Each assumption and each suspect row, in a sentence.
        dry_run: Whether the study was left unchanged.
        why_infeasible: The same rows as `infeasible`, under each reason in words.
    """

    added: int = 0
    completed: int = 0
    known: int = 0
    blank: list[Any] = field(default_factory=list)
    out_of_range: list[Any] = field(default_factory=list)
    infeasible: list[Any] = field(default_factory=list)
    updated: list[Any] = field(default_factory=list)
    skipped: list[Any] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    dry_run: bool = False
    why_infeasible: dict[str, list[Any]] = field(default_factory=dict)

    def __str__(self) -> str:
        completed, added = ("Would complete", "add") if self.dry_run else ("Completed", "added")
        lines = [
            f"{completed} {self.completed} pending trials and {added} {self.added}; {self.known} were already there."
        ]
        for rows, what in (
            (self.updated, "With edits to their trials"),
            (self.blank, "Skipped for having no result"),
            (self.out_of_range, "Kept though out of range"),
            *((rows, f"Kept, but not feasible, as {why}") for why, rows in self.why_infeasible.items()),
        ):
            if rows:
                lines.append(f"{what}: {row_list(rows)}.")
        return "\n".join([*lines, *first_few(self.remarks), *["Nothing was changed."] * self.dry_run])


def row_list(rows: Sequence[Any]) -> str:
    return f"row {', '.join(map(str, rows[:_SHOWN]))}{f' and {len(rows) - _SHOWN} more' * (len(rows) > _SHOWN)}"


def first_few(lines: Sequence[str], most: int = _SHOWN) -> list[str]:
    return [*lines[:most], *[f"... and {len(lines) - most} more."] * (len(lines) > most)]
