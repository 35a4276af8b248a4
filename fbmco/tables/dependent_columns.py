"""Columns that follow from others, such as a solvent's SMILES, a temperature in other units, or a total."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbmco.tables.headings import parts
from fbmco.tables.mixtures import Amounts, runs_of

_MAX_CHANCE = 0.1  # that some pair of unrelated columns agrees as well
_MAX_CHANCE_IF_MUTUAL = 0.05  # for one pair, of which each determines the other
_MAX_CHANCE_IF_NAMED = 0.25  # for one pair, whose headings have a word in common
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
    limit = _MAX_CHANCE / max(math.comb(len(columns), 2), 1)
    found: dict[int, tuple[int, ...]] = {}
    doubts = []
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
            is_named = _share_a_word(columns[at], sources[key])
            is_code = _is_code(columns[at]) and is_mutual and (is_named or not sources[key].is_numeric)
            is_twin = is_mutual and chance < _MAX_CHANCE_IF_MUTUAL
            if is_code or is_twin or chance < (_MAX_CHANCE_IF_NAMED if is_named else limit):
                found[at] = key
                break
            is_likely = chance < _MAX_CHANCE_IF_NAMED and (is_mutual or not sources[key].is_numeric)
            if len(key) == 1 and (is_likely or (is_mutual and not columns[at].is_numeric)):
                doubts.append((key[0], at))
    found = {at: key for at, key in found.items() if found.keys() >= set(mixture_of.get(at, ()))}
    return found, [pair for pair in reversed(doubts) if found.keys().isdisjoint(pair)]


def find_sums(
    amounts: Mapping[int, Amounts], mixtures: Sequence[tuple[int, ...]], kept: Collection[int]
) -> dict[int, tuple[int, ...]]:
    """Return the columns that are the total of a mixture or of neighbours, up to rounding, and the terms of each."""
    found: dict[int, tuple[int, ...]] = {}
    free = [at for at in amounts if at not in kept]
    firsts = np.array([amounts[at].values[0] for at in free])
    for terms in [*mixtures, *runs_of(list(amounts))]:
        sums = np.sum([amounts[at].values for at in terms], axis=0)
        for at in itertools.compress(free, np.abs(firsts - sums[0]) <= 0.01 * abs(sums[0])):
            rounding = np.minimum(sum(amounts[each].digit for each in (at, *terms)) / 2, 0.01 * np.abs(sums))
            if at in (*terms, *found) or found.keys() & terms or np.any(np.abs(amounts[at].values - sums) > rounding):
                continue
            is_varied = all(np.ptp(amounts[each].values) > 2 * rounding.max() for each in terms)
            if terms in mixtures or (is_varied and len(np.unique(sums)) > 3):
                found[at] = terms
    return found


def _chance(column: Column, source: Column) -> float | None:
    """Return the probability that an unrelated column fits the `source` as well, or None if this one does not.

    The evidence is that it repeats wherever the source does and, between numbers, that they rise or fall together.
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
    if column.is_numeric and source.is_numeric:
        values = [value_at[key] for key in sorted(value_at)]
        if sorted(values) in (values, values[::-1]):
            ties = sum(math.lgamma(count + 1) for count in Counter(values).values())
            chance *= 2 * math.exp(ties - math.lgamma(len(values) + 1))
    return chance


def _is_code(column: Column) -> bool:
    """Detect a chemical identifier, which is another spelling of a name."""
    return not column.is_numeric and bool(_IDENTIFIER.fullmatch(" ".join(parts(column.heading))))


def _share_a_word(first: Column, second: Column) -> bool:
    """Detect headings such as "Solvent" and "Solvent bp", where one has all the words of the other."""
    fewer, more = sorted((set(parts(column.heading)[0].split()) for column in (first, second)), key=len)
    return bool(fewer) and fewer <= more
