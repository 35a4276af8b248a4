"""The columns of a table of trials, and how choices are spelled in it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from fbmco.problem import VALUE
from fbmco.space import Categorical, Space
from fbmco.storage.serialization import describe

BEFORE = ("number", "state")
AFTER = ("note", "reason", "origin", "study")
_READ = (*BEFORE, "value", "stderr", *AFTER)
# These are written only where there are limits, or curves, and are not read back.
FEASIBLE = "feasible"
STEPS = "steps"
OTHERS = (*BEFORE, *AFTER, FEASIBLE, STEPS)
OURS = "fbmco "  # goes before one of these headings in a table whose owner has a column of that name
STUDY_NAME = re.compile("s[0-9a-f]{8}")
CUT = " […]"  # ends a text that is too long for a cell
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|['\s]")
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")


def folded(text: object) -> str:
    """Text without what people and spreadsheets vary: case, spaces, and the form of accents."""
    visible = str(text)
    if not visible.isascii():
        visible = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", visible))
    return " ".join(visible.split()).casefold()


def headings(space: Space) -> dict[str, str]:
    """The heading of each column that is not a parameter's. It gives way to a parameter of the same name."""
    taken = {folded(name) for name in space.names}
    found = {}
    for field in (*_READ, FEASIBLE, STEPS):
        found[field] = field
        while found[field] in taken:
            found[field] = f"trial {found[field]}"
    return found


def metric_headings(space: Space, metrics: Iterable[str], label: str = VALUE) -> dict[str, tuple[str, str]]:
    """The headings of each metric's values and errors. They give way to those of the other columns that are read.

    `label` is what the user calls the one value of a study without goals.
    """
    fields = headings(space)
    taken = {folded(name) for name in (*space.names, *(fields[field] for field in _READ))}
    found = {}

    def vacant(heading: str) -> str:
        while folded(heading) in taken:
            heading = f"metric {heading}"
        taken.add(folded(heading))
        return heading

    for name in metrics:
        if name == VALUE:
            found[name] = (fields["value"] if label == VALUE else vacant(label), fields["stderr"])
        else:
            found[name] = (vacant(name), vacant(f"{name} stderr"))
    return found


def labels(dimension: Categorical) -> list[str]:
    """Each choice as text. Strings get quotes where "1" could be taken for 1, or a cell would not keep them."""
    plain = [choice if isinstance(choice, str) else describe(choice) for choice in dimension.choices]
    if len(set(plain)) == len(plain) and all(text and text == text.strip() and text.isprintable() for text in plain):
        return plain
    return [describe(choice) for choice in dimension.choices]


def disarmed(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe first, as does one that has one."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def restored(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and disarmed(cell[1:]) == cell else cell
