"""Reading numbers and choices as people and spreadsheets write them."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

from fbmco._checks import hint
from fbmco.errors import InvalidValue
from fbmco.space import Categorical
from fbmco.space.dimensions import EXACT_FLOATS
from fbmco.study.tables.layout import folded, labels

_BLANKS = {"", "-", "–", "—", "na", "n/a", "#n/a", "none", "null"}
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d{{1,9}})?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and folded(cell) in _BLANKS)


def _readings(text: str) -> dict[str, Decimal]:
    """The number that the text is, for each decimal mark under which it is one."""
    text = folded(text).replace("\u2212", "-").removeprefix("'")
    return {
        decimal: Decimal(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(",", "."))
        for decimal, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def marks_in(cells: Iterable[Any]) -> set[str]:
    """The decimal marks of the cells that can be read only one way."""
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    return {mark for found in readings if len(found) == 1 for mark in found}


class NumberReader:
    """1,234 can be read two ways. The `marks` of other numbers settle which, or else the user must.

    With no such evidence a mark is a decimal one only where it is the `usual` one for the kind of file.
    """

    def __init__(self, marks: set[str], usual: str, decimal: str | None) -> None:
        self._given = decimal
        self._marks = {decimal} if decimal else marks
        self._usual = usual

    def __call__(self, cell: Any) -> float:
        return float(self._exact(cell))

    def whole(self, cell: Any) -> int | float:
        """For an integer parameter: every digit, where the cell holds a whole number."""
        number = self._exact(cell)
        if not math.isfinite(float(number)) or number != number.to_integral_value():
            return float(number)
        rounded = "e" in cell.lower() if isinstance(cell, str) else not isinstance(cell, numbers.Integral)
        if rounded and abs(number) > 2 * EXACT_FLOATS:
            raise InvalidValue(f"{cell} may have lost its last digits. Write all of them, in a cell formatted as text.")
        return int(number)

    def _exact(self, cell: Any) -> Decimal:
        if isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
            return Decimal(int(cell) if isinstance(cell, numbers.Integral) else float(cell))  # type: ignore[arg-type]
        readings = _readings(cell) if isinstance(cell, str) else {}
        if self._given:
            readings = {mark: number for mark, number in readings.items() if mark == self._given}
        if not readings:
            advice = (
                "A spreadsheet may have made it a date." if hasattr(cell, "isoformat") else "Write the number alone."
            )
            raise InvalidValue(f"{str(cell)[:60]!r} is not a number. {advice}")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if len(self._marks) == 1:
            return readings[next(iter(self._marks))]
        if not self._marks and self._usual in cell:
            return readings[self._usual]
        raise InvalidValue(
            f"{cell!r} could be {float(readings['.']):g} or {float(readings[',']):g}. "
            "Say whether the decimal mark is '.' or ','."
        )


class ChoiceReader:
    """Matches the exact label first, then whatever differs from one only by case, spaces or number format."""

    def __init__(self, dimension: Categorical) -> None:
        self._dimension = dimension
        self._labels = labels(dimension)
        self._exact = dict(zip(self._labels, dimension.choices, strict=True))

    def __call__(self, cell: Any, native: bool) -> Any:
        if native or isinstance(cell, bool):
            with suppress(InvalidValue):
                return self._dimension.value(self._dimension.number(cell))
        text = "" if cell is None else str(cell)
        if text.strip() in self._exact:
            return self._exact[text.strip()]
        found = [label for label in self._labels if folded(label) == folded(text)]
        found = found or [label for label, choice in self._exact.items() if choice == text]
        if not found and (readings := set(_readings(text).values())):
            found = [label for label in self._labels if _readings(label).get(".") in readings]
        if len(found) == 1:
            return self._exact[found[0]]
        if found:
            raise InvalidValue(f"{text!r} could be any of {found}. Spell it exactly.")
        if not text.strip():
            raise InvalidValue("it is empty. Fill it in.")
        raise InvalidValue(f"{text[:60]!r} is not a choice. {hint(text, self._labels)}")
