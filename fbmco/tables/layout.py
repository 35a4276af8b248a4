"""The columns of a table of trials, and how choices are spelled in it."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from fbmco.problem import VALUE
from fbmco.space import Categorical, Space
from fbmco.storage.serialization import describe
from fbmco.trial import Trial

BEFORE = ("number", "state")
AFTER = ("note", "reason", "origin", "study")
_READ = (*BEFORE, "value", "stderr", *AFTER)
# These are written only where there are limits, or curves, and are not read back.
FEASIBLE = "feasible"
STEPS = "steps"
OTHERS = (*BEFORE, *AFTER, FEASIBLE, STEPS)
FIELD_PREFIX = "fbmco "  # goes before one of these headings in a table whose owner has a column of that name
DETAIL = re.compile(r"(?:trial )*(seconds|traceback|log|attrs\..*|.*\[\])", re.DOTALL)
STUDY_NAME = re.compile("s[0-9a-f]{8}")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|['\s]")
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")


def folded(text: object) -> str:
    """Normalise case, spaces and the form of accents."""
    visible = str(text)
    if not visible.isascii():
        visible = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", visible))
    return " ".join(visible.split()).casefold()


def headings(space: Space) -> dict[str, str]:
    """Return the heading of each non-parameter column, prefixed if a parameter has its name."""
    taken = {folded(name) for name in space.names}
    found = {}
    for field in (*_READ, FEASIBLE, STEPS):
        found[field] = field
        while found[field] in taken:
            found[field] = f"trial {found[field]}"
    return found


def metric_headings(space: Space, metrics: Iterable[str], label: str = VALUE) -> dict[str, tuple[str, str]]:
    """Return the headings of each metric's values and errors, prefixed if already taken.

    `label` is what the user calls the one value of a study without goals.
    """
    fields = headings(space)
    taken = {folded(name) for name in (*space.names, *(fields[field] for field in _READ))}
    found = {}

    def unique(heading: str) -> str:
        while folded(heading) in taken:
            heading = f"metric {heading}"
        taken.add(folded(heading))
        return heading

    for name in metrics:
        if name == VALUE:
            found[name] = (fields["value"] if label == VALUE else unique(label), fields["stderr"])
        else:
            found[name] = (unique(name), unique(f"{name} stderr"))
    return found


def details_of(trial: Trial) -> dict[str, Any]:
    """Return what is known of a trial beside its result, as cells by heading. They are not read back."""
    attrs = {
        f"attrs.{name}": json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value
        for name, value in (trial._attrs or {}).items()
    }
    log = trial._is_on_disk and trial.seconds is not None and trial.log
    seconds = trial.seconds and round(trial.seconds, 3)
    cells = attrs | {"seconds": seconds, "traceback": trial.traceback, "log": str(log) if log else None}
    return {heading: cell for heading, cell in cells.items() if cell is not None}


def labels(dimension: Categorical) -> list[str]:
    """Return each choice as text. Strings get quotes where "1" could be taken for 1, or a cell would not keep them."""
    plain = [choice if isinstance(choice, str) else describe(choice) for choice in dimension.choices]
    if len(set(plain)) == len(plain) and all(text and text == text.strip() and text.isprintable() for text in plain):
        return plain
    return [describe(choice) for choice in dimension.choices]


def escape_formula(cell: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula, or that starts with one."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def unescape_formula(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and escape_formula(cell[1:]) == cell else cell
