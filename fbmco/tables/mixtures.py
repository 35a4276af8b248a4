"""Mixtures: columns that have the same total in every row, up to weighing and printed rounding."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fbmco._utils.checks import check_number
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.tables.headings import Headings
from fbmco.tables.table import Table

EXAMPLE = '`mixture="A,B,C=100"`'
_WEIGHING = 0.03  # of the total, by which a row may miss it
_MAX_ROUNDING = 0.1  # of the total; with coarser digits than that, rounding is no excuse
_MAX_CHANCE = 0.05  # that unrelated columns agree as well
_MAX_DRIFT = 0.3  # of a total, relative to the range of the part that varies second most
_MAX_PARTS = 30
_MAX_SCATTERED = 12  # columns among which every subset is tried; among more, only neighbours
_MAX_ROWS = 200
_TOTAL = re.compile(r"(.+)=\s*([\d.]+(?:e[+-]?\d+)?)\s*%?\s*", re.DOTALL)


class Amounts(NamedTuple):
    """A column's numbers, with 0 for an empty cell, and the unit of their last `digit`."""

    values: Array
    digit: float


class Mixture(NamedTuple):
    """The columns that are its `parts`, their `total`, and the `tolerance` by which a row may miss that."""

    parts: tuple[int, ...]
    total: float
    tolerance: float


def declared_mixtures(given: Any, table: Table, aliases: Mapping[str, str]) -> dict[tuple[int, ...], float | None]:
    """Read the `mixture` argument as the columns of each mixture, and its total if it has one.

    A mixture of no columns stands for "none", which says that no other is to be inferred.
    """
    if isinstance(given, str) or (isinstance(given, Sequence) and all(isinstance(each, str) for each in given)):
        given = {given if isinstance(given, str) else tuple(given): None}
    if not isinstance(given, Mapping) or not all(isinstance(names, str | tuple) for names in given):
        raise InvalidValue(f'mixture must be like ["A", "B", "C"] or {{("A", "B", "C"): 100}}, but is {given!r}.')
    declared: dict[tuple[int, ...], float | None] = {}
    for names, total in given.items():
        if names in ("none", ()):
            declared[()] = None
            continue
        if isinstance(names, str) and (found := _TOTAL.fullmatch(names)):
            with suppress(ValueError):
                names, total = found[1], float(found[2])
        parts = Headings(table).listed(names, aliases)
        if len(set(parts)) < max(len(parts), 2):
            raise InvalidValue(f"A mixture needs two or more different columns, as in {EXAMPLE}, not {names!r}.")
        if total is not None:
            check_number("The total of a mixture", total)
        declared[tuple(parts)] = total
    return declared


def declared_mixture(parts: tuple[int, ...], total: float | None, amounts: Mapping[int, Amounts]) -> Mixture:
    """Complete a mixture that the user has named, with the total of most rows if none is given."""
    own = [amounts[at] for at in parts]
    if total is None:
        totals = np.sum([part.values for part in own], axis=0)
        totals = totals[totals != 0]  # rows that are still to be filled in
        total = _round_total(totals) if len(totals) else 0.0
        if np.sum(np.abs(totals - total) <= _tolerance(total, own)) <= len(totals) / 2:
            raise InvalidValue(
                f"The columns in `mixture=` have no common total: most rows differ. Check that every "
                f"ingredient is named, or give the total, as in {EXAMPLE}."
            )
    return Mixture(parts, total, _tolerance(total, own))


def find_mixtures(amounts: Mapping[int, Amounts]) -> list[Mixture]:
    """Find disjoint sets of columns whose total is steadier than chance would make it, the steadiest first."""
    amounts = _sample_rows(amounts)
    neighbours, scattered = _column_sets(list(amounts))
    ranked = []
    for sets, handicap in ((neighbours, 1), (scattered, 2)):
        for parts in sets:
            if fit := _fit([amounts[at] for at in parts], len(sets), is_adjacent=sets is neighbours):
                total, tolerance, misses = fit
                # A column joins only if it steadies the total markedly, or explains a row that would be far off.
                weight = handicap * 1.25 ** len(parts) * 2.0 ** np.sum(misses >= tolerance) / (1 + _is_whole(total))
                rank = weight * misses[:-1].mean(), weight * misses[-1], weight
                ranked.append((rank, Mixture(parts, total, tolerance)))
    found: list[Mixture] = []
    for _, mixture in sorted(ranked):
        if all(set(mixture.parts).isdisjoint(other.parts) for other in found):
            found.append(mixture)
    return sorted(found)


def possible_mixture(amounts: Mapping[int, Amounts]) -> Mixture | None:
    """Find the neighbours with the steadiest total, however few the rows are that show it."""
    amounts = _sample_rows(amounts)
    ranked = []
    for parts in _column_sets(list(amounts))[0]:
        table = np.column_stack([amounts[at].values for at in parts])
        totals = table.sum(axis=1)
        if len(totals) > 2 and np.ptp(totals) < _MAX_DRIFT * np.sort(np.ptp(table, axis=0))[-2]:
            total = _round_total(totals)
            if (miss := np.abs(totals - total).max()) < _WEIGHING * total:
                mixture = Mixture(parts, total, _tolerance(total, [amounts[at] for at in parts]))
                ranked.append((miss * 1.25 ** len(parts) / total, mixture))
    return min(ranked)[1] if ranked else None


def _sample_rows(amounts: Mapping[int, Amounts]) -> dict[int, Amounts]:
    """Thin the rows out to as many as a test needs, without those that are still to be filled in."""
    filled = np.flatnonzero(np.any([part.values for part in amounts.values()], axis=0))
    rows = filled[np.linspace(0, len(filled) - 1, min(len(filled), _MAX_ROWS)).astype(int)]
    return {at: part._replace(values=part.values[rows]) for at, part in amounts.items()}


def _column_sets(columns: Sequence[int]) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """List the runs of two or more neighbours and, where the columns are few, the other sets of them."""
    starts = range(len(columns))
    runs = [tuple(columns[at : end + 1]) for at in starts for end in starts[at + 1 : at + _MAX_PARTS]]
    sizes = starts[2:] if len(columns) <= _MAX_SCATTERED else ()
    return runs, sorted({own for size in sizes for own in itertools.combinations(columns, size)} - set(runs))


def _fit(parts: list[Amounts], tries: int, is_adjacent: bool) -> tuple[float, float, Array] | None:
    """Return the total, its tolerance and the rows' sorted misses, unless one of `tries` sets could fit by chance."""
    table = np.column_stack([part.values for part in parts])
    totals = table.sum(axis=1)
    if len(totals) < 3 or _usual_miss(totals) > _MAX_ROUNDING * abs(np.median(totals)):
        return None
    total = _round_total(totals)
    tolerance = _tolerance(total, parts)
    misses = np.abs(totals - total)
    misses[misses <= min(1e-6 * abs(total), 1e-3 * np.ptp(table, axis=0).max())] = 0
    agrees = misses <= _usual(misses) * (1 + 1e-6)
    agreeing = np.unique(table[agrees], axis=0)
    # The total of unrelated columns would spread at least this much, as the widest could not offset the others.
    spread = math.sqrt(np.sort(agreeing.var(axis=0))[:-1].sum())
    error = math.sqrt(np.mean(misses[agrees] ** 2))
    if _usual(misses) > tolerance * (1 + 1e-6) or len(agreeing) < 3 or error >= 0.35 * spread:
        return None
    per_row = min(max(2 * error, min(part.digit for part in parts) / 2) / spread, 1)
    excused = math.comb(len(misses), int(agrees.sum()))
    chance = per_row ** (len(agreeing) - 1) * excused * tries * (0.02 if _is_whole(total) else 1)
    is_plain = is_adjacent and len(agreeing) > 3 - _is_whole(total) and not misses.any()
    return (total, tolerance, np.sort(misses.clip(max=tolerance))) if is_plain or chance < _MAX_CHANCE else None


def _is_whole(total: float) -> bool:
    """Detect the total of fractions or of percentages."""
    return total in (1, 100)


def _usual(misses: Array) -> float:
    """Return the largest miss outside the worst fifth of the rows, which may be mistyped."""
    return float(np.sort(misses)[-1 - len(misses) // 5])


def _usual_miss(totals: Array) -> float:
    return _usual(np.abs(totals - np.median(totals)))


def _round_total(totals: Array) -> float:
    """Return the roundest number that the totals scatter about. Weighing may also overshoot a little in every row."""
    centre = float(np.median(totals))
    scatter = _usual_miss(totals) / (abs(centre) or 1)
    slack = min(3 * scatter + 0.002, 0.02) if scatter > 1e-6 else 1e-6
    rounded = (float(f"{centre:.{digits}g}") for digits in range(1, 18))
    return next(total for total in rounded if abs(total - centre) <= slack * abs(centre))


def _tolerance(total: float, parts: Sequence[Amounts]) -> float:
    rounding = min(sum(part.digit for part in parts) / 2, _MAX_ROUNDING * abs(total))
    return float(f"{max(_WEIGHING * abs(total), rounding):.2g}")
