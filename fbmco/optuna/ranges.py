"""One range for each parameter, where Optuna lets every trial have its own."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial

import fbmco as fb
from fbmco._utils.types import Array
from fbmco.space.dimensions import identity

Range = FloatDistribution | IntDistribution


class Ranges:
    """The `distributions` of a study's parameters, and the `constraints` that keep one within bounds set by another.

    A range that the user has edited is taken as it last was. One that the objective works out for each trial is
    widened to hold them all. It is among the `unexplained` if the constraints do not account for it.
    """

    def __init__(self, trials: Sequence[FrozenTrial]) -> None:
        having = defaultdict(list)
        for trial in trials:
            for name in trial.distributions:
                having[name].append(trial)
        self.distributions: dict[str, BaseDistribution] = {}
        self.constraints: list[fb.Linear] = []
        self.unexplained: list[str] = []
        for name, own in having.items():
            every = [trial.distributions[name] for trial in own]
            if isinstance(every[-1], CategoricalDistribution):
                choices = {identity(choice): choice for each in every for choice in getattr(each, "choices", ())}
                self.distributions[name] = CategoricalDistribution(list(choices.values()))
            else:
                self._add_range(name, [trial for trial in own if type(trial.distributions[name]) is type(every[-1])])

    def _add_range(self, name: str, trials: Sequence[FrozenTrial]) -> None:
        ranges = [each for trial in trials if isinstance(each := trial.distributions[name], Range)]
        is_edited = not ranges[-1].single()
        reach = []  # the bounds at the ends of the other parameter's range, which no trial need have had
        for side, ends in {"lower": [each.low for each in ranges], "upper": [each.high for each in ranges]}.items():
            if link := next(_links(name, np.array(ends, dtype=float), trials), None):
                other, slope, offset = link
                self.constraints.append(fb.Linear({name: 1.0, other: -slope}, **{side: offset}))
                if isinstance(parent := self.distributions.get(other), Range):
                    bounds = [float(f"{offset + slope * end:.12g}") for end in (parent.low, parent.high)]
                    reach.append(min(bounds) if side == "lower" else max(bounds))
                is_edited = False
            elif _reversals(ends) > 1:
                self.unexplained.append(name)
                is_edited = False
        self.distributions[name] = ranges[-1] if is_edited else _hull(ranges, reach)


def _links(name: str, ends: Array, trials: Sequence[FrozenTrial]) -> Iterator[tuple[str, float, float]]:
    """Find the earlier parameters of which a bound is a linear function, each with the slope and the intercept."""
    levels = len(set(ends))
    earlier = list(trials[-1].params)
    for other in earlier[: earlier.index(name)] if levels > 1 else ():
        if not all(isinstance(trial.distributions.get(other), Range) for trial in trials):
            continue
        values = np.array([trial.params[other] for trial in trials], dtype=float)
        low, high = values.argmin(), values.argmax()
        slope = float(f"{(ends[high] - ends[low]) / (values[high] - values[low] or math.inf):.12g}")
        offsets = ends - slope * values
        # A line goes through any two points, so those are believed only with a slope of one.
        if np.ptp(offsets) <= 1e-9 * np.ptp(ends) and (levels > 2 or abs(slope) == 1):
            yield other, slope, round(float(offsets[low]), 11 - math.floor(math.log10(np.ptp(ends))))


def _reversals(ends: Sequence[float]) -> int:
    moves = np.sign(np.diff(np.array(ends, dtype=float)))
    return int(np.count_nonzero(np.diff(moves[moves != 0])))


def _hull(ranges: Sequence[Range], reach: Sequence[float]) -> Range:
    """Make the least range that holds them all and goes as far as `reach`, on the latest's grid if they share it."""
    last = ranges[-1]
    low, high = min(each.low for each in ranges), max(each.high for each in ranges)
    step = last.step
    shares_grid = step and all(
        each.step == step and abs(math.remainder(each.low - low, step)) < 1e-9 * step for each in ranges
    )
    for end in (end for end in reach if end > 0 or not last.log):
        end = low + step * math.trunc(round((end - low) / step, 9)) if step else end
        low, high = min(low, end), max(high, end)
    log = last.log and low > 0
    if isinstance(last, IntDistribution):
        return IntDistribution(int(low), int(high), log=log, step=last.step if shares_grid else 1)
    return float_distribution(low, high, log, step if shares_grid else None)


def float_distribution(low: float, high: float, log: bool, step: float | None) -> FloatDistribution:
    """Make a distribution whose grid reaches from `low` to `high`, which are a whole number of steps apart.

    Optuna cuts a range short unless the step divides it in decimal arithmetic, as π / 4 does not divide π. The grid
    is then written with 14 digits, rounded outward. If that would move it noticeably, it goes without the step.
    """
    if not step or low == high:
        return FloatDistribution(low, high, log=log)
    start, end, stride = (Decimal(str(number)) for number in (low, high, step))
    count = round((end - start) / stride)
    if start + count * stride != end:
        digit = Decimal(1).scaleb(max(abs(start), abs(end)).adjusted() - 13)
        if not count or (count + 1) * digit > stride * Decimal("5e-9"):  # Optuna's tolerance is 1e-8 of a step
            return FloatDistribution(low, high)
        start = start.quantize(digit, ROUND_FLOOR)
        stride = ((end - start) / count).quantize(digit, ROUND_CEILING)
    return FloatDistribution(float(start), float(start + count * stride), step=float(stride))
