"""Inferring a space from a table of results."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from fbmco._utils.types import Mask
from fbmco.errors import InfeasibleSpace, InvalidValue
from fbmco.problem import Cost, Goals
from fbmco.space import Categorical, Linear, Space
from fbmco.space.conditions import AnyOf
from fbmco.space.dimensions import Dimension, range_in_words
from fbmco.tables import layout
from fbmco.tables.cells import UNFILLED, NumberReader, is_blank, marks_in
from fbmco.tables.column_roles import SYNONYMS, Options
from fbmco.tables.column_types import (
    choices_of,
    is_mostly_numbers,
    last_digit,
    other_results,
    range_of,
    why_no_parameter,
)
from fbmco.tables.dependent_columns import Column, find_computed, find_dependents
from fbmco.tables.headings import PREFIX, Headings, parts
from fbmco.tables.layout import folded
from fbmco.tables.metric_columns import wanted_names
from fbmco.tables.mixtures import EXAMPLE, Amounts, Mixture, declared_mixture, declared_mixtures, find_mixtures
from fbmco.tables.reading import read_table
from fbmco.tables.rows import has_units, padded_rows, summary_rows
from fbmco.tables.table import NoHeader, Table, is_empty, width

_MAX_PARAMETERS = 500
_MAX_CHOICES = 1000
_FILL_DOWN = "If they mean the value above, fill them in."


@dataclass
class Inference:
    """A table's `space`, the heading of each parameter that has another, and why each other column is `left_out`."""

    space: Space
    columns: dict[str, str]
    left_out: dict[str, str]
    remarks: list[str] = field(default_factory=list)


def infer_space(
    source: Any,
    goals: Goals,
    options: Options,
    ignore: Iterable[str],
    keep: Iterable[str],
    mixture: Any = None,
    cost: Cost | None = None,
) -> Inference:
    """Infer a space. Columns in `keep` or in a `mixture` are always parameters, and those in `ignore` never."""
    results = {name: (options.columns or {}).get(name, options.value or name) for name in wanted_names(goals)}
    table = _read(source, list(results.values()), options)
    headings = Headings(table)
    for name, heading in results.items():
        headings.assign(("metric", name), heading)
    costs = {cost.name: (options.columns or {}).get(cost.name, cost.name)} if cost else {}
    headings.find({("metric", name): [heading] for name, heading in costs.items()})
    kept = [headings.assign(("keep", heading), heading) for heading in _listed(keep)]
    renamed = {
        headings.assign(("keep", h), h): name
        for name, h in (options.columns or {}).items()
        if name not in results | costs
    }
    declared = {} if mixture is None else declared_mixtures(mixture, table, options.columns or {})
    kept = list(dict.fromkeys([*kept, *renamed, *(at for own in declared for at in own)]))
    left_out = {table.heading(headings.assign(("ignore", heading), heading)): "ignored" for heading in _listed(ignore)}
    headings.find({("error", n): [f"{h} stderr", f"{n} stderr", "stderr"] for n, h in results.items()}, loosely=False)
    is_export = {"number", "state", "origin", "study"} <= {folded(heading) for heading in table.header}
    fields = [*layout.OTHERS, "sum of squares"] if is_export else ["note", "reason"]
    headings.find({("field", name): [name, *SYNONYMS.get(name, ())] for name in fields}, loosely=False)
    measured = [headings.columns["metric", name] for name in results]
    for at in (at for at in kept if at in measured or table.heading(at) in left_out):
        raise InvalidValue(f'"{table.heading(at)}" is a result or is ignored. Take it out of `mixture=`.')
    cells = _cells(table, measured)
    has_prefixes = any(table.heading(at).startswith(("params_", "param_")) for at in headings.spare)
    columns = list(kept)
    for at in (at for at in headings.spare if at not in kept):
        why = why_no_parameter(table.heading(at), cells[at], at)
        if has_prefixes and why not in ("empty", "always the same"):
            why = None if table.heading(at).startswith("param") else "no parameter"
        if why is None:
            columns.append(at)
        elif table.heading(at):
            left_out[table.heading(at)] = why
    builder = _Builder(table, cells, options.decimal, left_out)
    builder.find_mixtures(sorted(columns), declared)
    undecided = {at: table.heading(at) for at in columns if at not in kept and not has_prefixes}
    for at in other_results(undecided, {at: table.heading(at) for at in measured}, cells, builder.weighed):
        columns.remove(at)
        left_out[table.heading(at)] = "looks like another result"
    if not 0 < len(columns) <= _MAX_PARAMETERS:
        raise InvalidValue(
            f"{table.name} has {len(columns)} columns that look like settings, but a study takes from 1 to "
            f"{_MAX_PARAMETERS}. Choose them with `keep=` and `ignore=`. " + left_out_in_words(left_out)
        )
    names = {renamed.get(at) or PREFIX.sub("", " ".join(table.heading(at).split())): at for at in sorted(columns)}
    if len(names) < len(columns):
        raise InvalidValue(f"{table.name} has two columns with one heading. Rename one.")
    has_result = np.array([not all(map(is_blank, row)) for row in zip(*(cells[at] for at in measured), strict=True)])
    return builder.inference(names, kept, has_result, is_listed=has_prefixes)


def left_out_in_words(left_out: dict[str, str]) -> str:
    columns = ", ".join(f'"{name}" ({why})' for name, why in left_out.items())
    return f"Left out: {columns}." if columns else ""


class _Builder:
    """The parameters that a table's columns become, with the conditions and the mixtures among them."""

    def __init__(self, table: Table, cells: list[list[Any]], decimal: str | None, left_out: dict[str, str]) -> None:
        self._table = table
        self._cells = cells
        self._decimal = decimal
        self._left_out = left_out
        self._remarks: list[str] = []
        self._notes: dict[int, list[str]] = defaultdict(list)  # on each column, should it become a parameter
        self._marks = table.usable_marks(
            set[str]().union(*(marks_in(own) for own in cells if is_mostly_numbers(own[:200])))
        )
        self._numbers: dict[int, list[Decimal | None]] = {}
        self._faults: dict[int, Exception] = {}
        self._amounts: dict[int, Amounts] = {}
        self._declared: Mapping[tuple[int, ...], float | None] = {}
        self._mixtures: list[Mixture] = []

    @property
    def weighed(self) -> dict[int, float]:
        """The total of each column that is part of a mixture."""
        return {at: mixture.total for mixture in self._mixtures for at in mixture.parts}

    def find_mixtures(self, columns: list[int], declared: Mapping[tuple[int, ...], float | None]) -> None:
        for at in columns:
            if is_mostly_numbers(self._cells[at]):
                self._read_numbers(at)
        for at in (at for own in declared for at in own if at not in self._amounts):
            cause = self._faults.get(at, "a part of a mixture needs amounts, but it has no numbers.")
            raise InvalidValue(f'{self._table.name}, column "{self._table.heading(at)}": {cause}')
        self._declared = declared
        self._mixtures = [declared_mixture(own, total, self._amounts) for own, total in declared.items() if own]
        if () not in declared and len(columns) <= _MAX_PARAMETERS:
            self._mixtures += find_mixtures({at: own for at, own in self._amounts.items() if at not in self.weighed})

    def inference(self, names: dict[str, int], kept: list[int], has_result: Mask, is_listed: bool) -> Inference:
        """Build the space. Where a program has `is_listed` the parameters, none is dropped for following another."""
        table = self._table
        self._mixtures = [mixture for mixture in self._mixtures if set(mixture.parts) <= set(names.values())]
        dimensions = {name: self._dimension(name, at) for name, at in names.items()}
        gaps = {name: self._gaps(at) for name, at in names.items()}
        for name, at in names.items():
            if at in self.weighed:  # a gap is an amount of 0
                continue
            if gaps[name].any() and (when := self._condition(name, dimensions, names, gaps)):
                dimensions[name] = replace(dimensions[name], when=when)
            elif gaps[name].mean() >= 0.5 and at not in kept:
                self._left_out[table.heading(at)] = "mostly empty"
                del dimensions[name]
                if at not in self._numbers and not gaps[name][0]:  # as merged cells are, once saved as CSV
                    self._remarks.append(f'"{name}" is left out for its empty cells. {_FILL_DOWN}')
            elif at not in self._numbers and (gaps[name] & has_result).sum() > 1:  # one is likely an omission
                dimensions[name] = Categorical([*getattr(dimensions[name], "choices", ()), UNFILLED])
                self._notes[at].append(f"empty cells are the choice {UNFILLED}. {_FILL_DOWN}")
        if not dimensions:
            raise InvalidValue(f"{table.name} has no filled column of settings. {left_out_in_words(self._left_out)}")
        if not is_listed:
            parents = [names[parent] for dimension in dimensions.values() for parent in dimension.when or ()]
            dropped = self._drop_dependents({names[n]: d for n, d in dimensions.items()}, [*kept, *parents])
            dimensions = {name: dimension for name, dimension in dimensions.items() if names[name] not in dropped}
        self._remarks += [f'In "{name}", {note}' for name in dimensions for note in self._notes[names[name]]]
        name_of = {at: name for name, at in names.items()}
        constraints = [self._constraint(mixture, name_of, dimensions) for mixture in self._mixtures]
        headings = {name: table.heading(names[name]) for name in dimensions}
        return Inference(Space(dimensions, constraints), headings, self._left_out, self._remarks)

    def _read_numbers(self, at: int) -> None:
        cells = self._cells[at]
        reader = NumberReader.of(cells, self._table.default_mark, self._decimal, self._marks)
        numbers: list[Decimal | None] = [None] * len(cells)
        self._numbers[at] = numbers
        for row, cell in enumerate(cells):
            try:
                numbers[row] = number if abs(number := reader.exact(cell)) < 1e300 else None
            except (InvalidValue, ArithmeticError) as error:  # the import names such cells
                if not is_blank(cell):
                    self._faults.setdefault(at, error)
        present = [number for number in numbers if number is not None]
        if present and max(map(abs, present)) < 1e100:  # their squares must be finite
            values = np.array([float(number or 0) for number in numbers])
            self._amounts[at] = Amounts(values, 10.0 ** min(last_digit(present), 0))

    def _gaps(self, at: int) -> np.ndarray:
        is_gap = is_blank if at in self._numbers else is_empty
        return np.array([is_gap(cell) or folded(cell) == "nan" for cell in self._cells[at]])

    def _dimension(self, name: str, at: int) -> Dimension:
        if at in self._numbers:
            present = [number for number in self._numbers[at] if number is not None]
            if not present:
                cause = self._faults.get(at, "its numbers are too large.")
                raise InvalidValue(f'{self._table.name}, column "{name}": {cause}')
            has_gaps = len(present) < len(self._cells[at])
            if at in self.weighed and has_gaps and self._is_absent(at):
                present.append(Decimal(0))
            return range_of(present, has_gaps, self.weighed.get(at))
        dimension, apart = choices_of(self._cells[at], self._table.native)
        if len(dimension.choices) > _MAX_CHOICES:
            raise InvalidValue(f'"{name}" has more than {_MAX_CHOICES:,} choices. Drop it with `ignore=`.')
        self._notes[at] += [f"{group} differ only by case, and are separate choices." for group in apart]
        texts = {choice for choice in dimension.choices if isinstance(choice, str)}
        for text in sorted(text for text in texts if text[-1] in ".,;" and text[:-1] in texts):
            self._notes[at].append(f"{text!r} and {text[:-1]!r} are separate choices. Is one misspelt?")
        return dimension

    def _is_absent(self, at: int) -> bool:
        """Detect an ingredient that has a gap in a row where the others make up the total."""
        mixture = next(mixture for mixture in self._mixtures if at in mixture.parts)
        totals = np.sum([self._amounts[each].values for each in mixture.parts], axis=0)
        return bool(np.any(self._gaps(at) & (np.abs(totals - mixture.total) <= mixture.tolerance)))

    def _drop_dependents(self, columns: dict[int, Dimension], kept: list[int]) -> set[int]:
        """Leave out the columns that follow from others, as proposals would vary them apart."""
        heading = self._table.heading
        mixtures = [mixture.parts for mixture in self._mixtures]
        amounts = {at: self._amounts[at] for at in columns if at in self._amounts}
        computed = find_computed(amounts, mixtures, [*kept, *self.weighed])
        rest = {at: self._column(at, dimension) for at, dimension in columns.items() if at not in computed}
        dependents, doubts = find_dependents(rest, mixtures, kept)
        for at, sources in sorted((computed | dependents).items()):
            self._left_out[heading(at)] = "follows from " + ", ".join(f'"{heading(each)}"' for each in sources)
        self._mixtures = [mixture for mixture in self._mixtures if mixture.parts[0] not in dependents]
        self._remarks += [
            f'"{heading(second)}" follows "{heading(first)}" in these few rows, but proposals will vary them '
            f"apart. If they are one setting, drop the former with `ignore=`."
            for first, second in doubts[:3]
        ]
        return {*computed, *dependents}

    def _column(self, at: int, dimension: Dimension) -> Column:
        values: list[Any]
        if isinstance(dimension, Categorical):  # whose choices may differ only by case, as SMILES do
            exact = {str(choice) for choice in dimension.choices}
            usual = {folded(choice): choice for choice in sorted(exact)}
            texts = (str(cell).strip() for cell in self._cells[at])
            values = [text if text in exact else usual.get(folded(text)) for text in texts]
        else:
            values = [None if number is None else float(f"{number:.12g}") for number in self._numbers[at]]
        return Column(self._table.heading(at), values, at in self._numbers)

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

    def _constraint(self, mixture: Mixture, name_of: dict[int, str], dimensions: dict[str, Dimension]) -> Linear:
        """Return a mixture's constraint, and remark on whatever was inferred about it."""
        own = {name_of[at]: dimensions[name_of[at]] for at in mixture.parts}
        constraint = Linear(dict.fromkeys(own, 1), equals=mixture.total, tolerance=mixture.tolerance)
        try:
            Space(own, [constraint])
        except InfeasibleSpace:
            ranges = "; ".join(f'"{name}" is {range_in_words(dimension)}' for name, dimension in own.items())
            raise InvalidValue(
                f"{self._table.name}: a mixture cannot total {mixture.total:g}, as {ranges}. Give its columns and "
                f"their total in the table's units, as in {EXAMPLE}, or `mixture=[]`."
            ) from None
        if self._declared.get(mixture.parts) is None:
            what, advice = ("mixture and its total were", ", or `mixture=[]`")
            if mixture.parts in self._declared:
                what, advice = "total was", ""
            self._remarks.insert(
                0,
                f"{' + '.join(own)} = {mixture.total:g}: this {what} inferred from the rows. To change that, use the "
                f"form {EXAMPLE}{advice}.",
            )
        return constraint


def _read(source: Any, results: list[str], options: Options) -> Table:
    stems = {parts(heading)[0] for heading in results}
    try:
        return read_table(
            source, lambda row: len(stems & {parts(cell)[0] for cell in row}), options.sheet, options.encoding
        )
    except NoHeader:  # its headings make a better error
        return read_table(source, None, options.sheet, options.encoding)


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
