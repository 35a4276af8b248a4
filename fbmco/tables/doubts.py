"""Whether a column is plainly a setting, plainly none, or in doubt. Only the user can settle a doubt."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from fbmco._utils.text import width_of
from fbmco.errors import InvalidValue
from fbmco.tables.column_types import Column, is_row_number
from fbmco.tables.dependent_columns import find_dependents, is_monotone, pinning_choices
from fbmco.tables.headings import parts
from fbmco.tables.layout import folded

_DATE = re.compile(
    r"(20\d\d(?:0[1-9]|1[0-2])[0-3]\d|[12]\d{3}([-/.])[01]?\d\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d)"
    r"|\d{4}年\d\d?月\d\d?日"
    r"|(\d\d?[ .\-]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[ \-]+(\d\d?,? )?(\d{4}|\d\d))"
    r"([ t,]+\d\d?:\d\d.*)?|(\d+ days? )?\d\d?:\d\d:\d\d.*"
)
# The next four are matched with a heading's words, joined by spaces.
_NUMBERED = re.compile(
    r"(run|trial|block|whole ?plots?|replicate|rep|well|vial|exp|expt|experiment|entry|rxn) ?(no|nr|number|id)?"
)
_BOOKKEEPING = re.compile(
    r"(std|standard|run|random) ?order|run no (in )?std.*|(cent(er|re)|ct) ?(pt|point)|(pt|point|space|build) ?type"
    rf"|{_NUMBERED.pattern}"
    r"|notebook( ref| page)?|who|operator|analyst|chemist|technician|experimenter|initials|\w+ by"
    r"|(.* )?(date|timestamp)( .*)?|datetime.*|(note|comment|remark|observation|description)s?"
    r"|序号|编号|番号|실험자|実験者|实验人员?|备注|備考|비고"
)
_LABEL = re.compile(
    r"(.* )?(id|no|nr|uid|uuid|ref|label|barcode|file(name)?|priority|rank|owner|user|author|instrument|status|outcome)"
    r"|(sample|test|row|col(umn)?|batch|lot|plate|flask|tube|specimen|reaction|recipe|formulation|mix|blend|obs|round"
    r"|repeat|iter(ation)?|seq(uence)?|serial|std|day|week|campaign|position|reactor|name|code|seed|index|number|blocks"
    r"|blk|wp|rack)( (number|index|name|code))?"
)
_MEASURED = re.compile(
    r"(.* )?(yield|purity|conv(ersion)?|selectivity|recovery|impurity|ee|area|mean|average|r?sd|std(ev)?|stderr|sem"
    r"|measured|observed|actual|result|response|score|error|accuracy|auc|rmse|loss|runtime|elapsed|cost|price"
    r"|absorbance|viscosity|hardness|strength|efficiency|roughness|modulus|tensile|porosity|conductivity|capacity"
    r"|tit(er|re)|od\d+|d\d0|latency|throughput|recall|f1)( .*)?|total|sum"
)


class Doubt(NamedTuple):
    why: str
    is_setting: bool = False  # the best guess
    levels_of: int | None = None  # a column that stands for an item, so that no value between its own will do


class DoubtfulColumns(InvalidValue):
    """A table leaves open what its parameters are. `guess` has the likeliest `parameters`, `levels` and `mixture`."""

    def __init__(self, question: str, guess: Mapping[str, list[str]]) -> None:
        super().__init__(question, guess)
        self.question = question
        self.guess = {name: entries for name, entries in guess.items() if entries}

    def __str__(self) -> str:
        plain = {name: dict.fromkeys(each) if name == "mixture" else each for name, each in self.guess.items()}
        return f"{self.question}\n  " + ", ".join(f"{name}={entries!r}" for name, entries in plain.items())


def why_no_setting(column: Column, at: int) -> str | None:
    """Say why a column is plainly no setting, if it is so."""
    present = [cell for cell, is_gap in zip(column.cells, column.gaps, strict=True) if not is_gap][:1000]
    words = _words(column.heading)
    if not present:
        return "empty"
    if len(column.levels) == 1 and None not in column.values:
        return "always the same"
    if _is_dated(column) and (_BOOKKEEPING.fullmatch(words) or re.search(r"\d{4}|[a-z]{3} ?\d", str(present[0]))):
        return "dates"
    # Such as JB-101 and JB-102, but not L1 and L2.
    is_reference = not column.is_numeric and len({re.sub(r"\d{3,}|0\d", "", str(cell)) for cell in present}) == 1
    if is_row_number(column.heading, column.cells, at) or (at == 0 and is_reference and _is_unique(column)):
        return "row numbers or names"
    is_pattern = words == "pattern" and all(re.fullmatch(r"'?[+\-−0-9a]+", str(cell)) for cell in present)  # JMP's
    # Names have capitals, and labels digits. An "operator" that is "swap", or a "block" that is PMMA, is a setting.
    word = "[A-Za-z_]{2,}" if _NUMBERED.fullmatch(words) else "[a-z_]{3,}"
    if is_pattern or (_BOOKKEEPING.fullmatch(words) and not all(re.fullmatch(word, str(c)) for c in present)):
        return "bookkeeping"
    return None


def find_doubts(
    columns: Mapping[int, Column], results: Mapping[int, Column], mixtures: list[tuple[int, ...]], kept: Collection[int]
) -> dict[int, Doubt]:
    """Test the `columns` that may be settings, except those that the user has `kept`."""
    mixed = {at for own in mixtures for at in own}
    doubts = {at: d for at in columns if at not in kept and (d := _doubt_of(at, columns, results, at in mixed))}
    likely = {at: column for at, column in columns.items() if at not in doubts or doubts[at].is_setting}
    for at in _off_the_grid(likely) - {*kept, *mixed}:
        if not condition_of(likely[at], likely):
            doubts[at] = Doubt("differs from row to row beside settings at a few levels, as a measurement does")
            del likely[at]
    parents = set()
    for at, column in likely.items():
        if when := condition_of(column, likely):
            parents.add(when[0])
            if not column.gaps.any() and at not in kept:
                doubts[at] = Doubt(f'is fixed by some choices of "{likely[when[0]].heading}"', is_setting=True)
    for at, sources in find_dependents(likely, mixtures, {*kept, *parents}).items() if likely else ():
        source = likely[sources[0]]
        is_item = len(sources) == 1 and source.is_numeric and not is_monotone(likely[at], source)
        listed = ", ".join(f'"{likely[each].heading}"' for each in sources)
        doubts[at] = Doubt(f"follows from {listed}", levels_of=sources[0] if is_item else None)
    return dict(sorted(doubts.items()))


def condition_of(column: Column, columns: Mapping[int, Column]) -> tuple[int, set[str]] | None:
    """Find a column of choices, and those of them without which this one is empty or fixed."""
    for at, parent in columns.items():
        if parent.is_numeric or parent is column or parent.gaps.any() or len(parent.levels) > len(parent.cells) / 2:
            continue
        choices = np.array(parent.values)
        having = set(choices[~column.gaps].tolist())
        if column.gaps.sum() > 1 and having.isdisjoint(choices[column.gaps]):  # one gap is more likely an omission
            return at, having
        if pinning := pinning_choices(column, parent):
            return at, parent.levels - pinning
    return None


def _doubt_of(at: int, columns: Mapping[int, Column], results: Mapping[int, Column], is_mixed: bool) -> Doubt | None:
    column = columns[at]
    words = _words(column.heading)
    is_unique = _is_unique(column)
    counts = column.is_numeric and sorted(column.levels) == [
        min(column.levels, default=0) + n for n in range(len(column.levels))
    ]
    if not words:
        return Doubt("has no heading")
    if _is_dated(column):  # or durations, or ratios such as 10/20/70
        return Doubt("looks like dates or times", is_setting=len(column.levels) <= 5 and not _LABEL.fullmatch(words))
    if _LABEL.fullmatch(words) or _BOOKKEEPING.fullmatch(words):
        is_named = not column.is_numeric and not any(re.search(r"\d|^.$", level) for level in column.levels)
        is_size = column.is_numeric and not counts and not is_unique
        is_item = words.endswith(" id") and not is_unique and not _LABEL.fullmatch(words.removesuffix(" id"))
        is_setting = is_size or is_item or (is_named and bool(_BOOKKEEPING.fullmatch(words)))
        return Doubt("is headed like a label", is_setting, at if is_item and column.is_numeric else None)
    is_result = any(re.sub(r" \d+$", "", words) == _words(result.heading) for result in results.values())
    if column.is_numeric and (is_result or _MEASURED.fullmatch(words)):
        return Doubt("is headed like a measurement", is_setting=len(column.levels) <= len(column.cells) / 3)
    if min(columns) < min(results) < at:
        return Doubt(
            "stands among the results", is_setting=column.is_numeric and len(column.levels) <= len(column.cells) / 2
        )
    if column.gaps.mean() >= 0.5 and not (is_mixed or condition_of(column, columns)):
        return Doubt(
            "is mostly empty",
            is_setting=len(column.levels) <= (1 if column.is_numeric else 3) and not _is_prose(column),
        )
    if counts and is_unique and len(column.levels) > 4:
        return Doubt("counts the rows")
    is_whole = column.is_numeric and len(column.levels) > 7 and all(level.is_integer() for level in column.levels)
    if at == min(columns) < max(columns) and is_whole and column.values == sorted(column.levels):
        return Doubt("rises from row to row, as a serial number does", is_setting=bool(parts(column.heading)[1]))
    if not column.is_numeric and (_is_prose(column) or (is_unique and len(column.levels) > 4)):
        return Doubt(
            "has other text in nearly every row" if is_unique else "has sentences",
            is_setting=len(column.levels) < 10 and not _is_prose(column),
        )
    if is_unique and len(columns) > 1 and any(_correlation(column, result) > 0.95 for result in results.values()):
        return Doubt("rises and falls with a result, as another measurement of it would")
    return None


def _off_the_grid(columns: Mapping[int, Column]) -> set[int]:
    """Find numbers that vary freely beside a grid of settings, or alone after several settings at a few levels."""
    count = max((len(column.cells) for column in columns.values()), default=0)
    grid = [column for column in columns.values() if len(column.levels) <= count / 3]
    combinations = len(set(zip(*(column.values for column in grid), strict=True)))
    is_grid = count >= 9 and combinations >= 0.9 * count and math.prod(len(each.levels) for each in grid) <= 2 * count
    free = {at for at, column in columns.items() if column.is_numeric and column not in grid}
    stepped = [at for at, column in columns.items() if column.is_numeric and column in grid]
    is_last = len(stepped) > 1 == len(free) and all(at > max(stepped) and _is_unique(columns[at]) for at in free)
    return free if is_grid or is_last else set()


def _correlation(first: Column, second: Column) -> float:
    """Return its magnitude, or 0 where the rows are too few to tell."""
    pairs = np.array([pair for pair in zip(first.values, second.values, strict=True) if None not in pair])
    if not (first.amounts and second.amounts) or len(pairs) < 8 or not np.ptp(pairs, axis=0).all():
        return 0.0
    return abs(float(np.corrcoef(pairs.T)[0, 1]))


def _is_dated(column: Column) -> bool:
    present = [cell for cell, is_gap in zip(column.cells[:1000], column.gaps, strict=False) if not is_gap]
    return (
        sum(hasattr(c, "isoformat") or bool(_DATE.fullmatch(folded(str(c)[:60]))) for c in present) > len(present) / 2
    )


def _is_unique(column: Column) -> bool:
    return len(column.levels) > max(0.8 * np.sum(~column.gaps), 2)


def _is_prose(column: Column) -> bool:
    # Chinese and Japanese have no spaces, and about three characters to a word.
    lengths = [max(len(text.split()), (width_of(text) - len(text)) / 3) for text in map(str, column.levels)]
    return sum(lengths) > 3 * len(lengths)


def _words(heading: str) -> str:
    """Spell "RunOrder", "run_order" and "Run order (-)" alike."""
    return " ".join(re.findall(r"[^\W_]+", parts(re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", heading))[0])) or heading
