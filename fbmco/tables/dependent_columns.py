"""Columns that follow from others, such as a solvent's SMILES, a temperature in other units, a total or a ratio."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from fbmco.tables.column_types import Column
from fbmco.tables.headings import parts

_MAX_CHANCE = 0.1  # that some unrelated columns of a table agree as well
_MAX_UNEXPLAINED = 0.003  # of a computed column's variance, as it may be rounded
_MAX_TERMS = 30
_MAX_ROWS = 200
_IDENTIFIER = re.compile(r"(.*\W)?(smiles|inchi(key)?|cas|formula|iupac)(\W.*)?")


def find_dependents(
    columns: Mapping[int, Column], mixtures: Sequence[Collection[int]], kept: Collection[int]
) -> dict[int, list[int]]:
    """Return the columns that each dependent one follows from.

    Of two that determine each other, the one stays that is `kept`, a part of a mixture, a name, or else further left.
    """
    # Replicates agree in every column, so they are no evidence.
    rows = dict.fromkeys(zip(*(column.values for column in columns.values()), strict=True))
    values = dict(zip(columns, zip(*rows, strict=True), strict=True))
    partners = {at: own for own in mixtures for at in own}

    def rank(at: int) -> tuple[int, ...]:
        return at not in kept, at not in partners, _is_code(columns[at]), columns[at].is_numeric, at

    order = sorted(columns, key=rank)
    tests = max(len(columns) * (len(columns) - 1) / 2, 1)
    found: dict[int, list[int]] = {}
    for at in (at for at in reversed(order) if at not in kept):
        others = [other for other in order if other not in (at, *partners.get(at, ())) and other not in found]
        for other in others:
            is_mutual = len(columns[at].levels) == len(columns[other].levels)
            limit = _MAX_CHANCE / (1 if is_mutual or _share_a_word(columns[at], columns[other]) else tests)
            limit = math.inf if is_mutual and _is_code(columns[at]) else limit
            if _chance(values[at], values[other]) < limit:
                found[at] = [other]
                break
        numeric = sorted((other for other in others if columns[other].amounts), key=lambda other: abs(other - at))
        if at not in found and columns[at].amounts and (terms := _terms(at, numeric, values, tests)):
            found[at] = terms
    return found


def pinning_choices(column: Column, parent: Column) -> set[str]:
    """Find the choices under which a number always has a value of its own, as a speed is 0 when "static"."""
    seen = defaultdict(list)
    for choice, value in zip(parent.values, column.values, strict=True) if column.is_numeric else ():
        seen[choice].append(value)
    pinning = {choice for choice, own in seen.items() if len(own) > 2 and len(set(own)) == 1}
    free = {value for choice, own in seen.items() if choice not in pinning for value in own}
    pinned = {seen[choice][0] for choice in pinning}
    return pinning if len(pinned) == 1 and len(free) > 2 and pinned.isdisjoint({None, *free}) else set()


def is_monotone(column: Column, source: Column) -> bool:
    pairs = sorted(pair for pair in zip(source.values, column.values, strict=True) if None not in pair)
    steps = np.diff([value for _, value in pairs]) if column.is_numeric else np.zeros(0)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _chance(column: Sequence[Any], source: Sequence[Any]) -> float:
    """Return the probability that an unrelated column fits the `source` as well, or infinity if this one does not.

    The evidence is that it repeats wherever the source does. Where the source has numbers, it is also that the two
    rise or fall together, or that each text belongs to one interval.
    """
    value_at: dict[Any, Any] = {}
    for key, value in zip(source, column, strict=True):
        if value is not None and value_at.setdefault(key, value) != value:
            return math.inf
    counts = Counter(value for value in column if value is not None)
    repeats = counts.total() - len(value_at)
    chance = sum((count / counts.total()) ** 2 for count in counts.values()) ** (repeats if repeats > 1 else 0)
    # A choice does not follow from a parameter that exists only for that choice.
    value_at.pop(None, None)
    if len(set(value_at.values())) < 2:
        return math.inf
    if isinstance(next(iter(value_at)), float):
        values = [value_at[key] for key in sorted(value_at)]
        ties = Counter(values).values()
        is_numeric = isinstance(values[0], float)
        if (
            sorted(values) in (values, values[::-1])
            if is_numeric
            else len(list(itertools.groupby(values))) == len(ties)
        ):
            orders = math.log(2) if is_numeric else math.lgamma(len(ties) + 1)
            chance *= math.exp(orders + sum(math.lgamma(tie + 1) for tie in ties) - math.lgamma(len(values) + 1))
    return float(chance)


def _terms(at: int, others: list[int], values: Mapping[int, Sequence[Any]], tests: float) -> list[int]:
    """Find a sum by regression on the nearest `others`, and a product or a ratio by regression of the logarithms."""
    filled = [row for row, value in enumerate(values[at]) if value is not None][:_MAX_ROWS]
    others = others[: max(min(len(filled) - 3, _MAX_TERMS), 0)]
    table = np.array([[values[each][row] or 0 for each in (at, *others)] for row in filled]).reshape(len(filled), -1)
    is_positive = (table > 0).all(axis=0)
    for scaled in (table, np.log(np.where(is_positive, table, 1))) if others else ():
        spreads = scaled.std(axis=0)
        # With three values or fewer, a product may be the generator of a fractional factorial design.
        if len(np.unique(scaled[:, 0])) <= (1 if scaled is table else 3):
            continue
        standard = (scaled - scaled.mean(axis=0)) / np.where(spreads > 0, spreads, 1)
        weights = np.linalg.lstsq(standard[:, 1:], standard[:, 0], rcond=1e-9)[0]
        unexplained = np.mean((standard[:, 0] - standard[:, 1:] @ weights) ** 2)
        chance = special.betainc((len(filled) - 1 - len(others)) / 2, len(others) / 2, min(unexplained, 1))  # F-test
        if unexplained < _MAX_UNEXPLAINED and chance < _MAX_CHANCE / 5 / tests:
            return sorted(other for other, weight in zip(others, weights, strict=True) if abs(weight) > 0.05)
    return []


def _is_code(column: Column) -> bool:
    """Detect another spelling of a setting: a chemical identifier, or a design's coded levels such as -1, 0 and 1."""
    if column.is_numeric:
        return {-1, 1} <= column.levels
    return bool(_IDENTIFIER.fullmatch(" ".join(parts(column.heading))))


def _share_a_word(first: Column, second: Column) -> bool:
    """Detect headings such as "Solvent" and "Solvent bp", where one has all the words of the other."""
    fewer, more = sorted((set(parts(column.heading)[0].split()) for column in (first, second)), key=len)
    return bool(fewer) and fewer <= more
