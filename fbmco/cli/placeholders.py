"""Filling {name} and {name:format} in a program's arguments and templates."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fbmco.errors import InvalidValue
from fbmco.space import Categorical, Space

OF_TRIAL = ("trial.number", "trial.step", "trial.directory", "trial.worker")
_WIDTH = re.compile(r"(?:.?[<>=^])?[+\- ]?z?#?0?(\d*)")
_MAX_WIDTH = 1000
_MAX_ROUNDING = 0.05  # of a range, beyond which the program would evaluate another point than the study records


class Placeholders:
    """A study's placeholders. Any other braces belong to the program."""

    def __init__(self, space: Space) -> None:
        self._dimensions = space.dimensions
        names = "|".join(map(re.escape, [*space.names, *space.nesting.constants, *OF_TRIAL]))
        self._pattern = re.compile(rf"\{{({names})(?::([^\s{{}}]+| [\d.]+[deEfgG]))?\}}")

    def names_in(self, text: str) -> set[str]:
        return {name for name, _ in self._pattern.findall(text)}

    def is_one(self, text: str) -> bool:
        return bool(self._pattern.fullmatch(text))

    def filled(self, text: str, values: Mapping[str, Any]) -> str | None:
        """Fill in an argument or a line, or return None if its parameters are inactive."""
        if not self.names_in(text) <= values.keys():
            return None
        return self._pattern.sub(lambda found: _formatted(found[1], values[found[1]], found[2]), text)

    def check(self, text: str, where: str) -> None:
        """Refuse an argument or a line that some params would garble."""
        found = self._pattern.findall(text)
        conditions = {name: getattr(self._dimensions.get(name), "when", None) for name, _ in found}
        for name, when in conditions.items():
            if when and (others := [other for other in conditions if conditions[other] != when]):
                raise InvalidValue(
                    f"{where} is left out when {{{name}}} is inactive, and {{{others[0]}}} would go with it. "
                    "Separate them."
                )
        try:
            for name, spec in found:
                if spec and name in self._dimensions:
                    self._check_format(name, spec)
        except InvalidValue as error:
            raise InvalidValue(f"{where}: {error}") from None

    def check_spelling(self, texts: Iterable[str], must_use_all: bool) -> None:
        whole = "\n".join(texts)
        used = self.names_in(whole)
        unused = [name for name in self._dimensions if name not in used]
        for word in set(re.findall(r"\{ ?([^{}:\n]{1,100}?) ?[:}]", whole)) - used if unused else ():
            is_plain = f"{{{word}}}" in whole and re.fullmatch(r"[\w.-]+", word)
            if (must_use_all or is_plain) and (meant := difflib.get_close_matches(word, unused, n=1)):
                raise InvalidValue(f"The study has no parameter {{{word}}}. Did you mean {{{meant[0]}}}?")
        if unused and must_use_all:
            raise InvalidValue(f"No template or argument has {{{unused[0]}}}, so that parameter would have no effect.")

    def _check_format(self, name: str, spec: str) -> None:
        dimension = self._dimensions[name]
        if isinstance(dimension, Categorical):
            if len({_formatted(name, choice, spec) for choice in dimension.choices}) < len(dimension.choices):
                raise InvalidValue(f"{{{name}:{spec}}} would write two choices alike. Give it more digits.")
            return
        scale = dimension.scale()
        numbers = np.array([scale.low, scale.high, *scale.from_unit(np.linspace(0.013, 0.987, 32))])
        for number in numbers:
            text = _formatted(name, dimension.value(number), spec)
            if spec[-1] in "eEfFgG" and (written := re.search(r"-?\d[\d.]*(e[+-]\d+)?", text, re.IGNORECASE)):
                moved = scale.to_unit(
                    np.array([number, max(float(written[0]), scale.low / 2 if scale.log else -np.inf)])
                )
                if np.ptp(moved) > _MAX_ROUNDING:
                    raise InvalidValue(
                        f"{{{name}:{spec}}} would write {number:g} as {text.strip()}. Give it more digits."
                    )


def _formatted(name: str, value: Any, spec: str | None) -> str:
    if not spec:  # argparse takes -6e-07 for an option, but -0.0000006 for a number
        return np.format_float_positional(value, trim="0") if isinstance(value, float) and value < 0 else str(value)
    try:
        if any(int(digits) > _MAX_WIDTH for digits in re.findall(r"\d+", spec)):
            raise ValueError(f"the limit is {_MAX_WIDTH} characters")
        text = format(value, spec)
    except (ValueError, TypeError) as error:
        raise InvalidValue(
            f"{{{name}:{spec}}} cannot format {value!r}: {error}. Formats are Python's, such as 10.4f, 12.5e or 6d."
        ) from None
    if (width := _WIDTH.match(spec)) and width[1] and len(text) > int(width[1]):
        raise InvalidValue(f"{text} is too wide for {{{name}:{spec}}}. Widen the field, or give it fewer decimals.")
    return text
