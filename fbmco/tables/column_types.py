"""Column type inference, from headings and cells."""

from __future__ import annotations

import math
import re
import statistics
from collections import Counter
from collections.abc import Container, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any

import numpy as np

from fbmco._utils.text import width_of
from fbmco.space import Categorical, Integer, Real
from fbmco.space.column_heuristics import is_counter, suits_log
from fbmco.space.dimensions import identity
from fbmco.tables.cells import is_blank, is_number
from fbmco.tables.headings import parts
from fbmco.tables.layout import folded
from fbmco.tables.table import is_empty

_DATE = re.compile(
    r"([12]\d{3}([-/.])[01]?\d\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d)|\d{4}年\d\d?月\d\d?日"
    r"|(\d\d?[ .\-]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[ \-]+(\d\d?,? )?(\d{4}|\d\d))"
    r"([ t,]+\d\d?:\d\d.*)?|(\d+ days? )?\d\d?:\d\d:\d\d.*"
)
_DATED = re.compile(r"(.*[ _])?(date|datetime|timestamp)([ _].*)?")
_BOOKKEEPING = re.compile(  # without spaces or punctuation
    r"(std|standard|run|random)order|runno(in)?std.*|(center|centre|ct)pt|centerpoint|(pt|point|space|build)type"
    r"|(run|trial|block|wholeplots?|replicate|rep|repeat|well|vial|exp|expt|experiment|entry)(no|nr|number|id)?"
    r"|notebook(ref|page)?|who|operator|analyst|chemist|technician|experimenter|initials|(made|done|run|prepared)by"
    r"|序号|编号|番号|실험자|実験者|实验人员?"
)
_COUNTED = re.compile(  # only if they hold 1, 2, 3, as a batch may also be a size
    r"(sample|test|row|batch|lot|plate|flask|tube|specimen|reaction|formulation|mix|blend|obs|round|seq|sequence|serial"
    r"|std)?(no|nr|number|id|index)?|s[lr]?no|blocks|blk|wp"
)
_SIGNS = re.compile(r"'?[+\-−0-9a]+")  # JMP's pattern of a row's levels
_REMARKS = re.compile(r"(note|comment|remark|observation|description)s?|备注|備考|비고")
_OUTCOME = re.compile(r"(yield|purity|conversion|selectivity|ee|mean|average|r?sd|std(ev| dev)?|stderr|sem)( \d+)?")
_STATES = {"done", "complete", "completed", "ok", "failed", "fail", "pending"}
_MIN_STEPS = 200  # steps in a range, at least, where a column has more digits than anyone could set


def is_mostly_numbers(cells: Sequence[Any]) -> bool:
    """Detect a numeric column. It may have a few cells such as "n.d.", but not codes such as "1a" and "2b"."""
    present = [cell for cell in cells if not is_blank(cell)]
    numbers = [cell for cell in present if is_number(cell)]
    endings = Counter(re.sub(r"[\d\s.,+\-−eE']", "", cell) if isinstance(cell, str) else "" for cell in numbers)
    is_coded = all(re.fullmatch("[a-z]?" if len(endings) > 1 else "[abcf]", ending) for ending in endings)
    return bool(numbers) and len(numbers) >= 0.6 * len(present) and not (is_coded and 2 * endings[""] < len(numbers))


def is_row_number(heading: str, cells: Sequence[Any], at: int) -> bool:
    """Detect distinct integers that are headed as a counter, or count up for too long to be a sweep."""
    texts = [str(cell).strip().removesuffix(".0") for cell in cells if not is_empty(cell)]
    if not texts or len(set(texts)) < len(texts) or not all(text.isdecimal() and len(text) < 20 for text in texts):
        return False
    counts_up = bool(np.all(np.diff([int(text) for text in texts]) == 1))
    return is_counter(folded(heading)) or (counts_up and (folded(heading) == "batch" or (at == 0 and len(texts) >= 15)))


def why_no_parameter(heading: str, cells: Sequence[Any], at: int) -> str | None:
    present = [cell for cell in cells if not is_empty(cell)]
    distinct = {folded(cell) for cell in present}
    is_unique = len(distinct) > 0.8 * len(present)
    if not present:
        return "empty"
    if is_row_number(heading, cells, at) or (heading and is_unique and is_counter(folded(heading))):
        return "row numbers or names"
    if not heading:
        return "no heading"
    if _is_bookkeeping(heading, distinct):
        return "bookkeeping"
    if _REMARKS.fullmatch(folded(heading)):
        return "free text"
    if folded(heading) in ("state", "status") and distinct & _STATES:  # as it may also be solid or liquid
        return "the trials' states"
    dates = sum(
        hasattr(cell, "isoformat") or hasattr(cell, "total_seconds") or bool(_DATE.fullmatch(folded(str(cell)[:60])))
        for cell in present
    )
    if dates > len(present) / 2 or _DATED.fullmatch(folded(heading)):
        return "dates"
    if len(distinct) == 1 and len(present) == len(cells):
        return "always the same"
    if is_mostly_numbers(cells):
        return None
    # Chinese and Japanese have no spaces, and about three characters to a word.
    words = np.mean([max(len(text.split()), (width_of(text) - len(text)) / 3) for text in distinct])
    # Such as JB-101 and JB-102, but not L1 and L2.
    is_reference = len({re.sub(r"\d{3,}|0\d", "", text) for text in distinct}) == 1 and len(distinct) > 2
    if is_unique and (words > 3 or len(distinct) > 30 or is_reference):
        return "free text" if words > 1.5 else "row numbers or names"
    return "free text" if words > 5 else None


def _is_bookkeeping(heading: str, distinct: set[str]) -> bool:
    """Detect a column that organises the runs. Its cells decide where a setting could have the same heading."""
    word = re.sub(r"[\s_.\-#]", "", folded(heading))
    if word == "pattern":
        return all(map(_SIGNS.fullmatch, distinct))
    counts_from_one = {text.removesuffix(".0") for text in distinct} == set(map(str, range(1, len(distinct) + 1)))
    return bool(_BOOKKEEPING.fullmatch(word) or (counts_from_one and _COUNTED.fullmatch(word)))


def other_results(
    headings: dict[int, str], measured: dict[int, str], cells: list[list[Any]], weighed: Container[int]
) -> list[int]:
    """Find numeric columns that were measured rather than set: by heading, or by differing in most rows.

    Those stand after both the settings and a result, or beside settings that make up a grid and tell all rows apart.
    The parts of a mixture may be off such a grid for having been `weighed`.
    """
    count = len(cells[0])
    levels = {at: len(set(map(str, cells[at]))) for at in headings}
    grid = [at for at in headings if levels[at] <= count / 4]
    combinations = len(set(zip(*(map(str, cells[at]) for at in grid), strict=True)))
    is_grid = count >= 16 and combinations >= 0.9 * count and math.prod(levels[at] for at in grid) <= 4 * count
    stems = {parts(heading)[0] for heading in measured.values()}

    def is_result(at: int) -> bool:
        stem = parts(headings[at])[0]
        is_named = _OUTCOME.fullmatch(stem) or re.sub(r" (\d+|r?sd|std|error)$", "", stem) in stems
        is_late = min(headings) < min(measured) < at and levels[at] > 0.8 * count
        return bool(is_named or is_late or (is_grid and at not in grid and at not in weighed))

    return [at for at in headings if is_mostly_numbers(cells[at]) and is_result(at)]


def last_digit(numbers: Sequence[Decimal]) -> int:
    """Return the decimal place of the numbers' last digit, which for 0.30000000000000004 is -1."""
    return min((int(number.normalize().as_tuple().exponent) for number in _as_typed(numbers) if number), default=0)


def mean_as_typed(values: Sequence[float]) -> float:
    """Return the mean, to the values' last decimal or to its standard error's first digit, if that is finer."""
    place = min(last_digit([Decimal(repr(float(value))) for value in values]), 0)
    error = statistics.stdev(values) / math.sqrt(len(values))
    return round(statistics.mean(values), -min(place, Decimal(error).adjusted()))


def _as_typed(numbers: Sequence[Decimal]) -> list[Decimal]:
    """Remove the error that arithmetic in floats, or their single precision, leaves far behind the typed digits."""
    size = max(map(abs, numbers), default=Decimal(0))
    span = max(numbers, default=size) - min(numbers, default=size) or size

    def typed(number: Decimal) -> Decimal:
        if len(number.as_tuple().digits) < 12 or number == number.to_integral_value():
            return number
        short = Decimal(f"{number:.6g}") if abs(number) > size.scaleb(-15) else Decimal(0)
        noise = min(abs(number).scaleb(-7), span.scaleb(-5)) + size.scaleb(-15)
        return short if abs(short - number) <= noise else number

    return list(map(typed, numbers))


def range_of(numbers: Sequence[Decimal], has_gaps: bool, total: float | None = None) -> Real | Integer:
    """Return the numbers' range, in steps of their last digit. The steps of a mixture's part divide its `total`."""
    is_exact = all(number == number.to_integral_value() for number in numbers)
    numbers = _as_typed(numbers)
    low, high = min(numbers), max(numbers)
    log = suits_log(np.array([float(number) for number in numbers]))
    last = last_digit(numbers)
    # Among a few close values 7.0 says that tenths count. Elsewhere it is how programs write whole numbers.
    is_close = len(numbers) < 30 and high - low < 5 and not has_gaps
    if last >= 0 and is_close and all(int(number.as_tuple().exponent) < 0 for number in numbers):
        last = -1
    span = low / 10 if log else (high - low) / _MIN_STEPS
    is_whole = last >= 0
    if is_whole:  # 100, 200 and 500 go in tens, so that there is room between them
        last = max(min(last, ((high - low) / 20).adjusted() if high > low else 0), 0)
    elif span and last < span.adjusted() - 1:
        last = span.adjusted()
    last = min(last, last_digit([Decimal(repr(total))])) if total else last
    step = Decimal(1).scaleb(last)
    low = (low / step).to_integral_value(ROUND_FLOOR) * step
    high = (high / step).to_integral_value(ROUND_CEILING) * step
    if is_whole and is_exact and last >= 0:
        return Integer(int(low), int(high), log=log, step=int(step))
    is_stepped = math.isfinite(float(high / step)) and high / step < 1e12
    return Real(float(low), float(high), log=log, step=float(step) if is_stepped else None)


def choices_of(cells: Sequence[Any], native: bool) -> tuple[Categorical, list[list[str]]]:
    """Return the choices in order of appearance, and groups of them that differ by letter case alone.

    "THF" and "thf" are one, under the commoner spelling. Formulas such as "Co" and "CO" stay apart.
    """
    present = [cell for cell in cells if not is_empty(cell)]
    values = [
        cell if isinstance(cell, bool) or (native and not isinstance(cell, str)) else str(cell).strip()
        for cell in present
    ]
    counts = Counter(value for value in values if isinstance(value, str))
    groups: dict[object, list[Any]] = {}
    for value in {identity(value): value for value in values}.values():
        groups.setdefault(folded(value) if isinstance(value, str) else identity(value), []).append(value)
    choices = []
    apart = []
    for spellings in groups.values():
        is_word = all(re.search(r"[^\W\d_]{3}", str(text)) and not _is_formula(text) for text in spellings)
        if len(spellings) > 1 and not is_word and len({" ".join(text.split()) for text in spellings}) > 1:
            apart.append(spellings)
            choices += spellings
        else:
            choices.append(max(spellings, key=lambda text: counts[text] if isinstance(text, str) else 0))
    return Categorical(choices), apart


def _is_formula(text: Any) -> bool:
    """Detect SMILES, where c is aromatic and C is not."""
    return bool(re.fullmatch(r"(?:[bcnopsfih\d()=#\[\]@+\-/\\.]|cl|br)+", str(text).lower()))
