"""Inferring a space from a table of results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from fbmco._utils.types import Mask
from fbmco.errors import InfeasibleSpace, InvalidValue
from fbmco.problem import Cost, Goals
from fbmco.space import Categorical, Linear, Space
from fbmco.space.conditions import AnyOf
from fbmco.space.dimensions import Dimension, range_in_words
from fbmco.tables import layout
from fbmco.tables.body import data_rows
from fbmco.tables.cells import UNFILLED, is_blank, is_mostly_numbers, marks_in
from fbmco.tables.column_roles import SYNONYMS, Options
from fbmco.tables.column_types import Column, choices_of, levels_of, range_of
from fbmco.tables.doubts import DoubtfulColumns, condition_of, find_doubts, why_no_setting
from fbmco.tables.headings import PREFIX, Headings, parts
from fbmco.tables.import_report import first_few
from fbmco.tables.layout import folded
from fbmco.tables.metric_columns import wanted_names
from fbmco.tables.mixtures import (
    EXAMPLE,
    Mixture,
    declared_mixture,
    declared_mixtures,
    find_mixtures,
    possible_mixture,
)
from fbmco.tables.reading import read_table
from fbmco.tables.table import NoHeader, Table

_MAX_PARAMETERS = 500
_MAX_CHOICES = 1000
_FEW_LEVELS = 5  # numbers in a column, which may be the only ones in stock
_FEW_ROWS = 8  # which may be too few to prove a mixture


class Declared(NamedTuple):
    """What the user has said of a table's columns, as in `from_table`."""

    parameters: str | Iterable[str] = ()
    levels: str | Iterable[str] = ()
    ignore: str | Iterable[str] = ()
    keep: str | Iterable[str] = ()
    mixture: Any = None


@dataclass
class Inference:
    """A table's `space`, the heading of each parameter that has another, and why each other column is `left_out`."""

    space: Space
    columns: dict[str, str]
    left_out: dict[str, str]
    remarks: list[str] = field(default_factory=list)


def infer_space(source: Any, goals: Goals, options: Options, declared: Declared, cost: Cost | None = None) -> Inference:
    """Infer a space, or raise `DoubtfulColumns`."""
    aliases = options.columns or {}
    results = {name: aliases.get(name, options.value or name) for name in wanted_names(goals)}
    table = _read(source, list(results.values()), options)
    headings = Headings(table)
    measured = [headings.assign(("metric", name), heading) for name, heading in results.items()]
    headings.find({("metric", cost.name): [aliases.get(cost.name, cost.name)]} if cost else {})
    renamed = {
        Headings(table).assign(name, h): name for name, h in aliases.items() if ("metric", name) not in headings.columns
    }
    listed, levels, ignored, kept = (Headings(table).listed(each, aliases) for each in declared[:4])
    named_mixtures = {} if declared.mixture is None else declared_mixtures(declared.mixture, table, aliases)
    kept += [*listed, *levels, *renamed, *(at for own in named_mixtures for at in own)]
    for at in (at for at in kept if at in ignored or at in headings.columns.values()):
        raise InvalidValue(f'"{table.heading(at)}" is a result or is ignored, so it cannot be a parameter too.')
    headings.find({("error", n): [f"{h} stderr", f"{n} stderr", "stderr"] for n, h in results.items()}, loosely=False)
    is_export = {"number", "state", "origin", "study"} <= {folded(heading) for heading in table.header}
    fields = [*layout.OTHERS, "sum of squares"] if is_export else ["note", "reason"]
    headings.find({("field", name): [name, *SYNONYMS.get(name, ())] for name in fields}, loosely=False)
    cells = _columns(table, options.decimal)
    others = [at for at in headings.spare if at not in {*kept, *ignored}]
    # The user, an export and Optuna each say which columns are the parameters.
    by_program = [at for at in others if table.heading(at).startswith(("params_", "param_"))]
    by_program += [at for at in others if is_export and at < min(measured) and not by_program]
    is_settled = bool(listed or by_program)
    why_not = dict.fromkeys(ignored, "ignored")
    for at in others:
        is_possible = not listed and (at in by_program or not by_program)
        if why := why_no_setting(cells[at], at) if is_possible else "no parameter":
            why_not |= {} if at in by_program and len(cells[at].levels) > 1 else {at: why}
    left_out = {table.heading(at): why for at, why in sorted(why_not.items()) if table.heading(at)}
    columns = {at: cells[at] for at in sorted({*kept, *others}) if at not in why_not}
    if not 0 < len(columns) <= _MAX_PARAMETERS:
        raise InvalidValue(
            f"{table.name} has {len(columns)} columns that may be settings, but a study takes from 1 to "
            f"{_MAX_PARAMETERS}. Name them with `parameters=`."
        )
    mixtures, unproven = _mixtures(table, columns, named_mixtures)
    for at in (at for mixture in mixtures for at in mixture.parts if at in levels):
        raise InvalidValue(
            f'"{table.heading(at)}" is part of a mixture, whose amounts need ranges. Leave it out of `levels=`, or '
            "give `mixture=[]` if the total is free."
        )
    if () in named_mixtures:  # such parts follow from each other, as the user knows
        amounts = {at: column.amounts for at, column in columns.items() if column.amounts}
        kept += [at for mixture in (find_mixtures(amounts) if amounts else ()) for at in mixture.parts]
    if not is_settled:
        _check_is_plain(table, columns, {at: cells[at] for at in measured}, mixtures, unproven, kept)
    names = {at: renamed.get(at) or PREFIX.sub("", " ".join(table.heading(at).split())) for at in columns}
    if len(set(names.values())) < len(columns):
        raise InvalidValue(f"{table.name} has two columns with one heading. Rename one.")
    has_result = ~np.all([list(map(is_blank, cells[at].cells)) for at in measured], axis=0)
    builder = _Builder(table, columns, names, mixtures, has_result)
    space = builder.space(levels, named_mixtures)
    return Inference(space, {name: table.heading(at) for at, name in names.items()}, left_out, builder.remarks)


def _mixtures(
    table: Table, columns: dict[int, Column], named: Mapping[tuple[int, ...], float | None]
) -> tuple[list[Mixture], Mixture | None]:
    """Return the named and the inferred mixtures, and the one of them, if any, that the rows are too few to prove."""
    amounts = {at: column.amounts for at, column in columns.items() if column.amounts}
    for at in (at for own in named for at in own if at not in amounts):
        cause = (
            at in columns and columns[at].fault
        ) or "a part of a mixture needs a range of amounts, but it has no numbers."
        raise InvalidValue(f'{table.name}, column "{table.heading(at)}": {cause}')
    mixtures = [declared_mixture(own, total, amounts) for own, total in named.items() if own]
    free = {at: own for at, own in amounts.items() if not any(at in mixture.parts for mixture in mixtures)}
    if () in named or not free:
        return mixtures, None
    found = find_mixtures(free)
    possible = possible_mixture(free) if len(columns[min(free)].cells) < _FEW_ROWS else None
    if possible is None or any(set(possible.parts) <= set(mixture.parts) for mixture in found):
        return mixtures + found, None
    return [*mixtures, *(each for each in found if set(each.parts).isdisjoint(possible.parts)), possible], possible


def _check_is_plain(
    table: Table,
    columns: dict[int, Column],
    results: dict[int, Column],
    mixtures: list[Mixture],
    unproven: Mixture | None,
    kept: list[int],
) -> None:
    doubts = find_doubts(columns, results, [mixture.parts for mixture in mixtures], kept)
    lines = [f'"{table.heading(at) or f"column {at + 1}"}" {doubt.why}' for at, doubt in doubts.items()]
    settings = [at for at in columns if at not in doubts or doubts[at].is_setting] or list(columns)
    levels = sorted({doubt.levels_of for doubt in doubts.values() if doubt.levels_of in settings})
    guess = {"parameters": list(map(table.heading, settings)), "levels": list(map(table.heading, levels))}
    if unproven and set(unproven.parts) <= set(settings):
        names = list(map(table.heading, unproven.parts))
        lines.append(f"{' + '.join(names)} is about {unproven.total:g} in these few rows, and may be a mixture")
        guess["mixture"] = [f"{','.join(names)}={unproven.total:g}"]
    if lines:
        question = [f"{table.name} leaves open which columns are parameters, so nothing was created:"]
        question += [f"  {line}" for line in first_few(lines)]
        raise DoubtfulColumns("\n".join([*question, "Say which they are. The best guess, to check, is:"]), guess)


class _Builder:
    """The parameters that columns become, with the conditions and the mixtures among them."""

    def __init__(
        self, table: Table, columns: dict[int, Column], names: dict[int, str], mixtures: list[Mixture], has_result: Mask
    ) -> None:
        self._table = table
        self._columns = columns
        self._names = names
        self._mixtures = mixtures
        self._has_result = has_result
        self.remarks: list[str] = []

    def space(self, levels: list[int], named_mixtures: Mapping[tuple[int, ...], float | None]) -> Space:
        columns = self._columns
        weighed = {at: mixture for mixture in self._mixtures for at in mixture.parts}
        dimensions = {at: self._dimension(at, at in levels, weighed.get(at)) for at in columns}
        for at, column in columns.items():
            if at in weighed:  # a gap is an amount of 0
                continue
            if when := condition_of(column, columns):
                choices = (each for each in getattr(dimensions[when[0]], "choices", ()) if folded(each) in when[1])
                dimensions[at] = replace(dimensions[at], when={self._names[when[0]]: AnyOf(choices)})
            elif (column.gaps & self._has_result).sum() > 1 and (not column.is_numeric or len(column.levels) == 1):
                own = levels_of(column) if column.is_numeric else dimensions[at]
                dimensions[at] = Categorical([*getattr(own, "choices", ()), UNFILLED])
                self._remark(at, f"empty cells are the choice {UNFILLED}. If they mean the value above, fill them in.")
        few = [
            f'"{self._names[at]}"'
            for at, dimension in dimensions.items()
            if not isinstance(dimension, Categorical) and at not in weighed
            if 1 < len(columns[at].levels) <= min(_FEW_LEVELS, len(self._has_result) / 2, dimension.scale().size - 1)
        ]
        if few:
            advice = "If only those can be set, give `levels=`."
            self.remarks.append(f"Proposals will lie between the few values of {', '.join(few)}. {advice}")
        constraints = [self._constraint(mixture, dimensions, named_mixtures) for mixture in self._mixtures]
        return Space({self._names[at]: dimension for at, dimension in dimensions.items()}, constraints)

    def _dimension(self, at: int, has_levels: bool, mixture: Mixture | None) -> Dimension:
        column = self._columns[at]
        present = [number for number in column.numbers if number is not None]
        if not (present if column.is_numeric else column.levels):
            cause = column.fault or "it has no usable value. Fill it in, or leave it out."
            raise InvalidValue(f'{self._table.name}, column "{column.heading}": {cause}')
        if column.is_numeric and not has_levels:
            has_gaps = len(present) < len(column.cells)
            if mixture and has_gaps and self._is_absent(column, mixture):
                present.append(Decimal(0))
            return range_of(present, has_gaps, mixture and mixture.total)
        dimension, apart = (
            (levels_of(column), []) if column.is_numeric else choices_of(column.cells, self._table.native)
        )
        if len(dimension.choices) > _MAX_CHOICES:
            raise InvalidValue(f'"{column.heading}" has more than {_MAX_CHOICES:,} choices. Leave it out.')
        for group in apart:
            self._remark(at, f"{group} differ only by case, and are separate choices.")
        texts = {choice for choice in dimension.choices if isinstance(choice, str)}
        for text in sorted(text for text in texts if text[-1] in ".,;" and text[:-1] in texts):
            self._remark(at, f"{text!r} and {text[:-1]!r} are separate choices. Is one misspelt?")
        return dimension

    def _is_absent(self, column: Column, mixture: Mixture) -> bool:
        """Detect an ingredient that has a gap in a row where the others make up the total."""
        totals = np.sum([[value or 0 for value in self._columns[at].values] for at in mixture.parts], axis=0)
        return bool(np.any(column.gaps & (np.abs(totals - mixture.total) <= mixture.tolerance)))

    def _constraint(
        self, mixture: Mixture, dimensions: dict[int, Dimension], named: Mapping[tuple[int, ...], float | None]
    ) -> Linear:
        """Return a mixture's constraint, and remark on whatever was inferred about it."""
        own = {self._names[at]: dimensions[at] for at in mixture.parts}
        constraint = Linear(dict.fromkeys(own, 1), equals=mixture.total, tolerance=mixture.tolerance)
        try:
            Space(own, [constraint])
        except InfeasibleSpace:
            ranges = "; ".join(f'"{name}" is {range_in_words(dimension)}' for name, dimension in own.items())
            raise InvalidValue(
                f"{self._table.name}: a mixture cannot total {mixture.total:g}, as {ranges}. Give its columns and "
                f"their total in the table's units, as in {EXAMPLE}, or `mixture=[]`."
            ) from None
        if named.get(mixture.parts) is None:
            what, advice = (
                ("total was", "") if mixture.parts in named else ("mixture and its total were", ", or `mixture=[]`")
            )
            self.remarks.insert(
                0,
                f"{' + '.join(own)} = {mixture.total:g}: this {what} inferred from the rows. To change that, use the "
                f"form {EXAMPLE}{advice}.",
            )
        return constraint

    def _remark(self, at: int, text: str) -> None:
        self.remarks.append(f'In "{self._names[at]}", {text}')


def _read(source: Any, results: list[str], options: Options) -> Table:
    stems = {parts(heading)[0] for heading in results}
    try:
        return read_table(
            source, lambda row: len(stems & {parts(cell)[0] for cell in row}), options.sheet, options.encoding
        )
    except NoHeader:  # its headings make a better error
        return read_table(source, None, options.sheet, options.encoding)


def _columns(table: Table, decimal: str | None) -> list[Column]:
    body = [row[: len(table.header)] for _, row in data_rows(table) if not all(map(is_blank, row))]
    if len(body) < 2:
        raise InvalidValue(f"{table.name} has too few rows below its header. A space comes from at least two.")
    cells = [list(column) for column in zip(*body, strict=True)]
    marks = table.usable_marks(set[str]().union(*(marks_in(own) for own in cells if is_mostly_numbers(own[:200]))))
    return [Column(table, at, own, decimal, marks) for at, own in enumerate(cells)]
