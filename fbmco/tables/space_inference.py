"""Inferring a space from a table of results."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from fbmco._utils.messages import option
from fbmco._utils.types import Mask
from fbmco.errors import InvalidValue
from fbmco.problem import Goals
from fbmco.space import Categorical, Linear, Space
from fbmco.space.conditions import AnyOf
from fbmco.space.dimensions import Dimension
from fbmco.tables import layout
from fbmco.tables.cells import UNFILLED, NumberReader, is_blank, marks_in
from fbmco.tables.column_roles import SYNONYMS, Options
from fbmco.tables.column_types import choices_of, is_mostly_numbers, other_results, range_of, why_no_parameter
from fbmco.tables.headings import PREFIX, Headings, parts
from fbmco.tables.layout import folded
from fbmco.tables.metric_columns import wanted_names
from fbmco.tables.reading import read_table
from fbmco.tables.rows import has_units, padded_rows, summary_rows
from fbmco.tables.table import NoHeader, Table, is_empty, width

_MAX_PARAMETERS = 500
_MAX_CHOICES = 1000


@dataclass
class Inference:
    """A table's `space`, the heading of each parameter that has another, and why each other column is `left_out`."""

    space: Space
    columns: dict[str, str]
    left_out: dict[str, str]
    remarks: list[str] = field(default_factory=list)


def infer_space(source: Any, goals: Goals, options: Options, ignore: Iterable[str], keep: Iterable[str]) -> Inference:
    """Infer a space. Columns in `keep` are always parameters, and those in `ignore` never."""
    results = {name: (options.columns or {}).get(name, options.value or name) for name in wanted_names(goals)}
    table = _read(source, list(results.values()), options)
    headings = Headings(table)
    for name, heading in results.items():
        headings.assign(("metric", name), heading)
    kept = [headings.assign(("keep", heading), heading) for heading in _listed(keep)]
    renamed = {
        headings.assign(("keep", h), h): name for name, h in (options.columns or {}).items() if name not in results
    }
    kept = list(dict.fromkeys([*kept, *renamed]))
    left_out = {table.heading(headings.assign(("ignore", heading), heading)): "ignored" for heading in _listed(ignore)}
    headings.find({("error", n): [f"{h} stderr", f"{n} stderr", "stderr"] for n, h in results.items()}, loosely=False)
    is_export = {"number", "state", "origin", "study"} <= {folded(heading) for heading in table.header}
    fields = [*layout.OTHERS, "sum of squares"] if is_export else ["note", "reason"]
    headings.find({("field", name): [name, *SYNONYMS.get(name, ())] for name in fields}, loosely=False)
    measured = [headings.columns["metric", name] for name in results]
    cells = _cells(table, measured)
    has_prefixes = any(table.heading(at).startswith(("params_", "param_")) for at in headings.spare)
    columns = list(kept)
    for at in headings.spare:
        why = why_no_parameter(table.heading(at), cells[at], at)
        if has_prefixes and why not in ("empty", "always the same"):
            why = None if table.heading(at).startswith("param") else "no parameter"
        if why is None:
            columns.append(at)
        elif table.heading(at):
            left_out[table.heading(at)] = why
    undecided = {at: table.heading(at) for at in columns if at not in kept and not has_prefixes}
    for at in other_results(undecided, {at: table.heading(at) for at in measured}, cells):
        columns.remove(at)
        left_out[table.heading(at)] = "looks like another result"
    if not 0 < len(columns) <= _MAX_PARAMETERS:
        raise InvalidValue(
            f"{table.name} has {len(columns)} columns that look like settings, but a study takes from 1 to "
            f"{_MAX_PARAMETERS}. Choose them with {option('keep')} and {option('ignore')}. "
            + left_out_in_words(left_out)
        )
    names = {renamed.get(at) or PREFIX.sub("", " ".join(table.heading(at).split())): at for at in sorted(columns)}
    if len(names) < len(columns):
        raise InvalidValue(f"{table.name} has two columns with one heading. Rename one.")
    has_result = np.array([not all(map(is_blank, row)) for row in zip(*(cells[at] for at in measured), strict=True)])
    return _Builder(table, cells, options.decimal, left_out).inference(names, kept, has_result)


def left_out_in_words(left_out: dict[str, str]) -> str:
    columns = ", ".join(f'"{name}" ({why})' for name, why in left_out.items())
    return f"Left out: {columns}." if columns else ""


class _Builder:
    def __init__(self, table: Table, cells: list[list[Any]], decimal: str | None, left_out: dict[str, str]) -> None:
        self._table = table
        self._cells = cells
        self._decimal = decimal
        self._left_out = left_out
        self._remarks: list[str] = []
        self._numbers: dict[str, list[Decimal | None]] = {}

    def inference(self, names: dict[str, int], kept: list[int], has_result: Mask) -> Inference:
        table = self._table
        marks = set[str]().union(*(marks_in(own) for own in self._cells if is_mostly_numbers(own[:200])))
        elsewhere = table.usable_marks(marks)
        dimensions = {name: self._dimension(name, self._cells[at], elsewhere) for name, at in names.items()}
        gaps = {name: self._gaps(name, at) for name, at in names.items()}
        for name, at in names.items():
            if gaps[name].any() and (when := self._condition(name, dimensions, names, gaps)):
                dimensions[name] = replace(dimensions[name], when=when)
            elif gaps[name].mean() >= 0.5 and at not in kept:
                self._left_out[table.heading(at)] = "mostly empty"
                del dimensions[name]
            elif name not in self._numbers and (gaps[name] & has_result).sum() > 1:  # one is likely an omission
                dimensions[name] = Categorical([*getattr(dimensions[name], "choices", ()), UNFILLED])
        if not dimensions:
            raise InvalidValue(f"{table.name} has no filled column of settings. {left_out_in_words(self._left_out)}")
        space = Space(dimensions, self._mixtures([name for name in dimensions if not gaps[name].any()], dimensions))
        headings = {name: table.heading(names[name]) for name in dimensions}
        return Inference(space, headings, self._left_out, self._remarks)

    def _gaps(self, name: str, at: int) -> np.ndarray:
        is_gap = is_blank if name in self._numbers else is_empty
        return np.array([is_gap(cell) or folded(cell) == "nan" for cell in self._cells[at]])

    def _dimension(self, name: str, cells: list[Any], elsewhere: set[str]) -> Dimension:
        if is_mostly_numbers(cells):
            reader = NumberReader.of(cells, self._table.default_mark, self._decimal, elsewhere)
            numbers: list[Decimal | None] = [None] * len(cells)
            cause = None
            for row, cell in enumerate(cells):
                try:
                    numbers[row] = number if abs(number := reader.exact(cell)) < 1e300 else None
                except (InvalidValue, ArithmeticError) as error:  # the import names such cells
                    cause = cause or (None if is_blank(cell) else error)
            present = [number for number in numbers if number is not None]
            if not present:
                raise InvalidValue(f'{self._table.name}, column "{name}": {cause or "its numbers are too large."}')
            self._numbers[name] = numbers
            return range_of(present, has_gaps=len(present) < len(cells))
        dimension, apart = choices_of(cells, self._table.native)
        if len(dimension.choices) > _MAX_CHOICES:
            raise InvalidValue(f'"{name}" has more than {_MAX_CHOICES:,} choices. Drop it with {option("ignore")}.')
        self._remarks += [f'In "{name}", {group} differ only by case, and are separate choices.' for group in apart]
        texts = {choice for choice in dimension.choices if isinstance(choice, str)}
        for text in sorted(text for text in texts if text[-1] in ".,;" and text[:-1] in texts):
            self._remarks.append(f'In "{name}", {text!r} and {text[:-1]!r} are separate choices. Is one misspelt?')
        return dimension

    def _condition(
        self, name: str, dimensions: dict[str, Dimension], columns: dict[str, int], gaps: dict[str, np.ndarray]
    ) -> dict[str, Any] | None:
        """Find a choice that decides whether this column is filled. One gap is more likely an omission."""
        for parent, dimension in dimensions.items():
            if isinstance(dimension, Categorical) and not gaps[parent].any() and gaps[name].sum() > 1:
                words = np.array([folded(cell) for cell in self._cells[columns[parent]]])
                having = set(words[~gaps[name]])
                if having and having.isdisjoint(words[gaps[name]]) and len(set(words)) <= len(words) / 2:
                    return {parent: AnyOf(choice for choice in dimension.choices if folded(choice) in having)}
        return None

    def _mixtures(self, names: list[str], dimensions: dict[str, Dimension]) -> list[Linear]:
        """Find adjacent columns whose total is constant, up to rounding."""
        values = {name: np.array(self._numbers[name], dtype=float) for name in names if name in self._numbers}
        runs = [
            list(values)[start:end]
            for start in range(len(values))
            for end in range(start + 2, min(len(values), start + 30) + 1)
        ]
        found: list[Linear] = []
        for run in runs:
            totals = np.sum([values[name] for name in run], axis=0)
            totals = totals[~np.isnan(totals)]
            is_free = not any(name in constraint.weights for constraint in found for name in run)
            if not is_free or len(set(zip(*(values[name] for name in run), strict=True))) < 4 or not len(totals):
                continue
            step = max(getattr(dimensions[name], "step", None) or 0 for name in run)
            total = float(f"{np.median(totals):.6g}")
            tolerance = min(1.01 * step * (len(run) // 2), 0.02 * total)
            is_rounded = total in (1, 100) and np.abs(totals - total).max() <= tolerance
            if np.ptp(totals) <= 1e-6 * abs(total) or is_rounded:
                with suppress(InvalidValue):  # the steps may not add up to it
                    constraint = Linear(dict.fromkeys(run, 1), equals=total)
                    Space({name: dimensions[name] for name in run}, [constraint])
                    found.append(constraint)
        return found


def _read(source: Any, results: list[str], options: Options) -> Table:
    stems = {parts(heading)[0] for heading in results}
    try:
        return read_table(
            source, lambda row: len(stems & {parts(cell)[0] for cell in row}), results, options.sheet, options.encoding
        )
    except NoHeader:  # its headings make a better error
        return read_table(source, None, results, options.sheet, options.encoding)


def _cells(table: Table, measured: list[int]) -> list[list[Any]]:
    """Return the cells by column, without units rows, summary rows or footnotes."""
    rows = [(label, row[: len(table.header)]) for label, row in padded_rows(table)]
    skipped = summary_rows(rows, lambda *_: False)
    # In the midst of a table, "min" and "max" are choices.
    last = max(set(range(len(rows))) - skipped, default=0)
    skipped -= {
        place for place in skipped if place < last and folded(next(filter(None, rows[place][1])))[:3] in ("min", "max")
    }
    body = [row for place, (_, row) in enumerate(rows) if place not in skipped]
    body = [row for row in body if width(row) > 1 or 0 in measured or len(row) < 3]
    body = [row for row in body if not all(map(is_blank, row))]
    if len(body) < 2:
        raise InvalidValue(f"{table.name} has too few rows below its header. A space comes from at least two.")
    numeric = [at for at, column in enumerate(zip(*body[1:200], strict=True)) if is_mostly_numbers(column)]
    recurs = [set(map(str, column)) for column in zip(*body[1:], strict=True)]
    if has_units(body[0], numeric, lambda at, cell: not is_blank(cell) and str(cell) in recurs[at]):
        del body[0]
    return [list(column) for column in zip(*body, strict=True)]


def _listed(headings: Iterable[str]) -> Sequence[str]:
    return [headings] if isinstance(headings, str) else list(headings)
