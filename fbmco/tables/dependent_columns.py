"""Columns that follow from others, such as a solvent's SMILES, a temperature in other units, a total or a ratio."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbmco._utils.types import Array
from fbmco.tables.headings import parts
from fbmco.tables.mixtures import Amounts, column_sets, sample_rows

_MAX_CHANCE = 0.1  # that some pair of unrelated columns agrees as well
_MAX_ROUNDING = 0.02  # of a computed column's size
_IDENTIFIER = re.compile(r"(.*\W)?(smiles|inchi(key)?|cas|formula|iupac)(\W.*)?")


class Column(NamedTuple):
    """A heading, and each row's number or text, with None for a gap."""

    heading: str
    values: Sequence[Any]
    is_numeric: bool


def find_dependents(
    columns: Mapping[int, Column], mixtures: Sequence[tuple[int, ...]], kept: Collection[int]
) -> tuple[dict[int, tuple[int, ...]], list[tuple[int, int]]]:
    """Return the columns that each dependent one follows from, and the pairs that may agree by chance.

    Of two that determine each other, the one stays that is a part of a mixture, or a name, or else further left.
    A mixture goes only as a whole, where it is another one in other units.
    """
    # Replicates agree in every column, so they are no evidence.
    rows = dict.fromkeys(zip(*(column.values for column in columns.values()), strict=True))
    distinct = {at: columns[at]._replace(values=own) for at, own in zip(columns, zip(*rows, strict=True), strict=True)}
    sources: dict[tuple[int, ...], Column] = {(at,): column for at, column in distinct.items()}
    for own in mixtures:
        sources[own] = Column("", list(zip(*(distinct[at].values for at in own), strict=True)), False)
    levels = {key: set(column.values) for key, column in sources.items()}
    mixture_of = {at: own for own in mixtures for at in own}
    order = sorted(columns, key=lambda at: (at not in mixture_of, _is_code(columns[at]), columns[at].is_numeric, at))
    pairs = math.comb(len(columns), 2)
    found: dict[int, tuple[int, ...]] = {}
    doubts: dict[int, int] = {}
    for at in (at for at in reversed(order) if at not in kept):
        for key in [*((other,) for other in order), *mixtures]:
            is_other_mixture = len(key) == 1 and at not in mixture_of.get(key[0], [at])
            if at in key or key[0] in found or (at in mixture_of and not is_other_mixture):
                continue
            if (chance := _chance(distinct[at], sources[key])) is None:
                continue
            is_mutual = len(levels[key]) == len(levels[at,])
            if is_mutual and order.index(at) < order.index(key[0]):
                continue
            if chance <= _max_chance(columns[at], sources[key], is_mutual and len(key) == 1, pairs):
                found[at] = key
                break
            is_of_choice = is_mutual and not sources[key].is_numeric and (chance < 1 or not columns[at].is_numeric)
            if len(key) == 1 and (is_of_choice or chance < _MAX_CHANCE):
                doubts.setdefault(at, key[0])
    found = {at: key for at, key in found.items() if found.keys() >= set(mixture_of.get(at, ()))}
    return found, [(doubts[at], at) for at in sorted(doubts) if found.keys().isdisjoint((at, doubts[at]))]


def find_computed(
    amounts: Mapping[int, Amounts], mixtures: Sequence[tuple[int, ...]], kept: Collection[int]
) -> dict[int, tuple[int, ...]]:
    """Return the columns that are a sum, a product or a ratio of others up to rounding, and the terms of each."""
    amounts = sample_rows(amounts)
    free = [at for at in reversed(amounts) if at not in kept and amounts[at].values.any()]
    table, digits = np.array([amounts[at].values for at in free]), np.array([amounts[at].digit for at in free])
    fits = []
    for terms, values, rounding, is_sum in _formulas(amounts, mixtures) if free else ():
        top = np.argmax(values)  # a product or a ratio may be in any unit, which its largest value shows best
        factors = np.ones(len(free)) if is_sum else table[:, top] / values[top]
        slack = np.minimum(digits * (0.5 if is_sum else 1) + rounding, _MAX_ROUNDING * np.abs(table[:, top]))
        for row in np.flatnonzero(np.abs(table[:, 0] - factors * values[0]) <= slack):
            miss = np.abs(table[row] - factors[row] * values)[table[row] != 0].max()  # later rows may leave it empty
            if free[row] in terms or miss > slack[row]:
                continue
            # Every term must matter. A product with few values may be the generator of a fractional factorial design.
            sizes = [1 if is_sum else table[row].mean() / amounts[at].values.max() for at in terms]
            effect = min(abs(size) * np.ptp(amounts[at].values) for size, at in zip(sizes, terms, strict=True))
            if (is_sum and terms in mixtures) or (effect > 4 * miss and len(np.unique(table[row])) > 4 - is_sum):
                fits.append((not is_sum, row, terms))
    found: dict[int, tuple[int, ...]] = {}
    for _, row, terms in sorted(fits):  # of columns that each follow from the rest, the last goes
        if found.keys().isdisjoint((free[row], *terms)):
            found[free[row]] = terms
    return found


def _formulas(
    amounts: Mapping[int, Amounts], mixtures: Sequence[tuple[int, ...]]
) -> Iterator[tuple[tuple[int, ...], Array, float, bool]]:
    """Yield each formula's terms, its values, the rounding that the terms add to them, and whether it is a sum."""
    for terms in itertools.chain(mixtures, *column_sets(list(amounts))):
        own = [amounts[at] for at in terms]
        yield terms, np.sum([each.values for each in own], axis=0), sum(each.digit for each in own) / 2, True
        if len(own) == 2 and all(each.values.min() > 1e-100 for each in own):
            first, second = (each.values for each in own)
            yield from ((terms, values, 0.0, False) for values in (first * second, first / second, second / first))


def _chance(column: Column, source: Column) -> float | None:
    """Return the probability that an unrelated column fits the `source` as well, or None if this one does not.

    The evidence is that it repeats wherever the source does. Where the source has numbers, it is also that the two
    rise or fall together, or that each text belongs to one interval.
    """
    value_at: dict[Any, Any] = {}
    for key, value in zip(source.values, column.values, strict=True):
        if value is not None and value_at.setdefault(key, value) != value:
            return None
    counts = Counter(value for value in column.values if value is not None)
    chance = sum((count / counts.total()) ** 2 for count in counts.values()) ** (counts.total() - len(value_at))
    # A choice does not follow from a parameter that exists only for that choice.
    value_at.pop(None, None)
    if len(set(value_at.values())) < 2:
        return None
    if source.is_numeric:
        values = [value_at[key] for key in sorted(value_at)]
        ties = Counter(values).values()
        is_unbroken = len(list(itertools.groupby(values))) == len(ties)
        if sorted(values) in (values, values[::-1]) if column.is_numeric else is_unbroken:
            orders = math.log(2) if column.is_numeric else math.lgamma(len(ties) + 1)
            chance *= math.exp(orders + sum(math.lgamma(tie + 1) for tie in ties) - math.lgamma(len(values) + 1))
    return chance


def _max_chance(column: Column, source: Column, is_mutual: bool, pairs: int) -> float:
    """Return how likely a coincidence may be, which is more where such columns are often one setting."""
    texts = 2 - column.is_numeric - source.is_numeric
    if is_mutual and texts == 2 and _is_code(column):
        return 1.0
    if _share_a_word(column, source) or (is_mutual and (texts == 2 or _is_code(column))):
        return 0.25
    if is_mutual and texts:
        return 0.07
    # In a few rows, two settings are often raised together on purpose.
    return _MAX_CHANCE / (10 if is_mutual else max(pairs, 10))


def _is_code(column: Column) -> bool:
    """Detect another spelling of a setting: a chemical identifier, or a design's coded levels such as -1, 0 and 1."""
    if column.is_numeric:
        return {-1, 1} <= set(column.values)
    return bool(_IDENTIFIER.fullmatch(" ".join(parts(column.heading))))


def _share_a_word(first: Column, second: Column) -> bool:
    """Detect headings such as "Solvent" and "Solvent bp", where one has all the words of the other."""
    fewer, more = sorted((set(parts(column.heading)[0].split()) for column in (first, second)), key=len)
    return bool(fewer) and fewer <= more
