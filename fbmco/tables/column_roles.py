"""The role of each column of a table, and the reader of its numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from fbmco._utils.checks import closest_name, hint
from fbmco._utils.types import Memory
from fbmco.errors import InvalidValue
from fbmco.problem import VALUE
from fbmco.space import Categorical
from fbmco.state.study import Study
from fbmco.tables import layout
from fbmco.tables.cells import NumberReader, is_blank, is_number, marks_in
from fbmco.tables.headings import Headings, parts
from fbmco.tables.metric_columns import number_names, wanted_names
from fbmco.tables.table import Table, is_empty

Role = tuple[str, str]
"""A column's kind ("parameter", "metric", "error", "field" or "detail") and name."""

SYNONYMS = {"state": ["status"], "note": ["notes", "comment", "comments", "remark", "remarks"]}


class Options(NamedTuple):
    value: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str] | None = None
    skip_odd_rows: bool = False


class Roles:
    """The columns of the `params`, the `metrics`, their `errors` and the other `fields`, each by name."""

    def __init__(self, study: Study, table: Table, rows: list[list[Any]], options: Options, has_results: bool) -> None:
        self._study = study
        self._table = table
        self._rows = rows
        self._wanted = wanted_names(study.goals) if has_results else []
        self._headings = Headings(table)
        self._assign(options)
        self.columns: dict[Role, int] = self._headings.columns
        self.params, self.metrics, self.errors, self.fields = (
            {name: at for (own, name), at in self.columns.items() if own == kind}
            for kind in ("parameter", "metric", "error", "field")
        )
        self.metrics = self.metrics if has_results else {}
        self.errors = {name: at for name, at in self.errors.items() if name in self.metrics}
        self.unassigned = [at for at in self._headings.spare if not all(map(is_empty, self.cells(at)))]
        self.guesses = self._headings.guesses
        self.units: dict[int, str] = {}  # from the units row
        # Whether the results have a heading that is new to the study, and not declared to be an alias.
        self.is_new_quantity = bool(options.value and self._is_new_heading(options.value))
        self._check_columns()
        self.numbers = self._number_readers(options.decimal)

    def cells(self, at: int) -> list[Any]:
        return [row[at] for row in self._rows]

    def in_words(self) -> tuple[dict[str, str], list[str]]:
        """Return what each column that is no parameter is read as, by heading, and the headings of those not read."""
        kinds = {"metric": "a result", "error": "a result's standard error", "field": "each trial's {}"}
        heading = self._table.heading
        read = {at: kinds[kind].format(name) for (kind, name), at in self.columns.items() if kind in kinds}
        unread = [heading(at) or f"column {at + 1}" for at in self.unassigned]
        return {heading(at): read[at] for at in sorted(read)}, unread

    def updated_headings(self) -> Memory:
        remembered = {kind: dict(self._study.headings.get(kind, {})) for kind in ("parameter", "metric")}
        for kind, columns in (("parameter", self.params), ("metric", self.metrics)):
            for name, at in columns.items():
                entry = self._entry(kind, name)
                heading = self._table.heading(at)
                reader = self.numbers.get(at)
                if reader and reader.unit:
                    entry = entry | {"unit": reader.unit, "shift": reader.shift}
                is_alias = layout.folded(heading) != layout.folded(name) or (kind, name) == ("metric", VALUE)
                is_ambiguous = self.is_new_quantity and kind == "metric" and "headings" in entry
                if at in self.units:
                    entry = entry | {"units row": self.units[at]}
                if is_alias and not is_ambiguous and not all(map(is_blank, self.cells(at))):
                    entry = entry | {"headings": list(dict.fromkeys([*entry.get("headings", []), heading]))}
                if entry:
                    remembered[kind][name] = entry
        return {kind: entries for kind, entries in remembered.items() if entries}

    def take_units(self, row: list[Any]) -> None:
        """Record a units row, which must agree with the study's earlier units."""
        for (kind, name), at in self.columns.items():
            unit = "" if at not in self.numbers or is_blank(row[at]) else str(row[at]).strip().strip("()[]")
            if unit:
                earlier = self._entry(kind, name).get("units row", "")
                self._check_unit(at, name, unit, earlier, "fix or delete the row of units")
                self.units[at] = unit

    def quantity_error(self) -> InvalidValue:
        name = self._wanted[0]
        known = self._study.label if name == VALUE else name
        new = self._table.heading(self.metrics[name])
        how = f'`columns={{"{name}": "{new}"}}`'
        return InvalidValue(
            f'{self._table.name}: the study\'s results are "{known}", and "{new}" looks like another quantity. To '
            f"optimise both, give each a goal with `update_goals`. If it is the same one, as with replicates, "
            f"import it with {how}."
        )

    def _assign(self, options: Options) -> None:
        study = self._study
        names = number_names(study.goals, study.trials, entries=True, cost=study.problem.cost)
        metrics = layout.metric_headings(study.space, names)
        fields = {field: heading for field, heading in layout.headings(study.space).items() if field in layout.OTHERS}
        if options.value and len(self._wanted) > 1:
            raise InvalidValue(
                f"The study has several metrics: {self._wanted[:9]}. In place of `value=`, name their "
                f"columns with `columns=`."
            )
        keys = {name: ("field", name) for name in fields} | {name: ("metric", name) for name in metrics}
        keys |= {pair[1]: ("error", name) for name, pair in metrics.items()}
        keys |= {study.label: ("metric", VALUE)} if VALUE in metrics else {}
        keys |= {name: ("parameter", name) for name in study.space.names}
        for name, heading in (options.columns or {}).items():
            if name not in keys:
                raise InvalidValue(f'The study has nothing named "{name}" for a column to hold. {hint(name, keys)}')
            self._headings.assign(keys[name], heading)
        if options.value:
            self._headings.assign(("metric", self._wanted[0]), options.value)
        named = {("parameter", name): [name, *self._remembered("parameter", name)] for name in study.space.names}
        for name, (heading, _) in metrics.items():
            named["metric", name] = [*self._remembered("metric", name), heading]
        others = {("field", field): [layout.FIELD_PREFIX + field, heading] for field, heading in fields.items()}
        others["field", layout.FEASIBLE].append(f"trial is {layout.FEASIBLE}")
        for name, (_, heading) in metrics.items():
            others["error", name] = [heading, *(f"{each} stderr" for each in self._remembered("metric", name))]
            others["error", name] += ["stderr"] * (self._wanted == [name])
        self._headings.find(named | others, loosely=False)
        self._headings.find(named)
        self._headings.find({("field", field): words for field, words in SYNONYMS.items()}, loosely=False)
        if (at := self._headings.columns.get(("field", "study"))) is not None:
            names = [layout.folded(cell) for cell in self.cells(at) if not is_empty(cell)]
            if names and not any(map(layout.STUDY_NAME.fullmatch, names)):  # the owner's own, such as "Pilot A"
                self._headings.release(("field", "study"))
        for at in self._headings.spare if ("field", "study") in self._headings.columns else ():
            if found := layout.DETAIL.fullmatch(self._table.heading(at)):
                self._headings.columns.setdefault(("detail", found[1]), at)
        self._prefer_filled(metrics.get(VALUE))

    def _prefer_filled(self, plain: tuple[str, str] | None) -> None:
        """Fill an export's empty result column from a "value" column that a script has added."""
        columns = self._headings.columns
        at = columns.get(("metric", VALUE))
        if plain and at is not None and ("field", "study") in columns:
            self._headings.find({"plain": [plain[0]]}, loosely=False)
            if (other := columns.pop("plain", None)) is not None:
                for row in self._rows:
                    row[at] = row[other] if is_empty(row[at]) else row[at]

    def _entry(self, kind: str, name: str) -> Memory:
        return self._study.headings.get(kind, {}).get(name, {})

    def _remembered(self, kind: str, name: str) -> list[str]:
        return self._entry(kind, name).get("headings", [])

    def _is_new_heading(self, heading: str) -> bool:
        name = self._wanted[0]
        known = {parts(each)[0] for each in (name, *self._remembered("metric", name))}
        return name in self._study.recorded and parts(heading)[0] not in known

    def _check_columns(self) -> None:
        table = self._table
        space = self._study.space
        spare = self._headings.spare_headings()
        how = '`columns={{"{}": ...}}`'
        # Numbers alone identify trials, unless other columns may be the parameters under other names.
        is_export = "study" in self.fields
        by_number = "number" in self.fields and not self.unassigned
        for name, child in zip(space.names, space.conditions.children, strict=True):
            is_optional = not self._wanted and name in {*space.uncertain, *space.target_fidelity}
            if name not in self.params and not (by_number or is_optional) and (is_export or not child):
                raise InvalidValue(
                    f'{table.name} has no column for the parameter "{name}". Its others are {spare[:30]}. '
                    f"Name one with {how.format(name)}."
                )
        for name in (name for name in self._wanted if name not in self.metrics):
            if not self.metrics.keys() & self._wanted or closest_name(name, spare):
                advice = how.format(name) if len(self._wanted) > 1 else "`value=`"
                shown = self._study.label if name == VALUE else name
                likely = hint(shown, spare) if spare else ""
                raise InvalidValue(f'{table.name} has no column "{shown}". Name it with {advice}. {likely}')
        if self.is_new_quantity:
            name = self._wanted[0]
            usual = {parts(each)[0] for each in self._remembered("metric", name) or [name] * (name != VALUE)}
            if name != VALUE or any(parts(table.heading(at))[0] in usual for at in self.unassigned):
                raise self.quantity_error()
            if usual:
                heading = table.heading(self.metrics[name])
                self.guesses.append(f'"{heading}" was added to "{self._study.label}", as the same quantity.')

    def _number_readers(self, decimal: str | None) -> dict[int, NumberReader]:
        dimensions = self._study.space.dimensions
        named = {at: ("parameter", n) for n, at in self.params.items() if not isinstance(dimensions[n], Categorical)}
        named |= {at: ("metric", name) for name, at in self.metrics.items()}
        usual = self._table.default_mark
        columns = {at: self.cells(at) for at in (*named, *self.errors.values())}
        elsewhere = self._table.usable_marks(set[str]().union(*map(marks_in, columns.values())))
        readers = {at: NumberReader.of(cells, usual, decimal, elsewhere) for at, cells in columns.items()}
        for at, (kind, name) in named.items():
            self._infer_scale(readers[at], at, kind, name)
        for name, at in self.errors.items():
            readers[at].shift = readers[self.metrics[name]].shift if readers[at].unit == "%" else 0
        return readers

    def _infer_scale(self, reader: NumberReader, at: int, kind: str, name: str) -> None:
        """Read 85% as 85, unless the study has that quantity in fractions."""
        heading = self._table.heading(at)
        entry = self._entry(kind, name)
        if not (reader.unit or entry.get("unit") == "%"):
            return
        if reader.unit:
            self._check_unit(at, name, reader.unit, entry.get("unit", ""), "write them without a unit")
        sizes = [abs(number) for cell in self.cells(at) if is_number(cell) and (number := reader.or_none(cell))]
        if not reader.unit:
            if sizes and (max(sizes) <= 1) == (not entry["shift"]):
                scale = "0.85" if entry["shift"] else "85"
                self.guesses.append(f'"{heading}" has no % this time. Check its scale: the study has 85% as {scale}.')
            return
        if "shift" in entry:
            reader.shift = entry["shift"]
            return
        if reader.unit == "%" and "%" not in name and max(sizes, default=0) > 1 and self._is_fraction(kind, name):
            reader.shift = -2
        for cell in [cell for cell in self.cells(at) if is_number(cell) and reader.or_none(cell)][:1]:
            self.guesses.append(f'In "{heading}", {str(cell).strip()} is read as {reader(cell):g}.')

    def _check_unit(self, at: int, name: str, unit: str, earlier: str, advice: str) -> None:
        """Check a unit against an `earlier` table's, and any in the heading or the name."""
        heading = self._table.heading(at)
        for known in filter(None, (earlier, parts(heading)[1], parts(name)[1])):
            if layout.folded(known).replace(" ", "") != layout.folded(unit).replace(" ", ""):
                raise InvalidValue(
                    f'{self._table.name} has "{heading}" in {unit}, but it should be in {known}. Convert the values, '
                    f"and {advice}."
                )

    def _is_fraction(self, kind: str, name: str) -> bool:
        if kind == "parameter":
            return self._study.space.scales[self._study.space.names.index(name)].high <= 1
        goal = self._study.goals.get(name)
        known = [trial.metrics[name] for trial in self._study.trials if name in trial.metrics]
        known += [bound for bound in (goal.lower, goal.upper) if bound is not None] if goal else []
        return 0 < max(map(abs, known), default=0) <= 1
