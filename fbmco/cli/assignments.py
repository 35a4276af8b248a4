"""NAME=VALUE, as it is typed after a flag."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import fbmco as fb
from fbmco._utils.checks import check_count, hint
from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.loop.renaming import searched_in
from fbmco.study.candidate_files import described_in, read_descriptors
from fbmco.tables.cells import ChoiceReader, NumberReader
from fbmco.tables.column_roles import Options
from fbmco.tables.layout import folded


def read_assignments(space: fb.Space, texts: Iterable[str], if_repeated: str = "Give one.") -> Params:
    values: Params = {}
    for name, text in (_assignment(space, each) for each in texts):
        value = _read_value(space, name, text)
        if values.setdefault(name, value) != value:
            raise InvalidValue(f'"{name}" is given both {values[name]!r} and {value!r}. {if_repeated}')
    return values


def read_among(space: fb.Space, texts: Iterable[str]) -> dict[str, list[Any]]:
    """Read lists of values. Where a choice has commas itself, as 1,4-dioxane does, the longest one is meant."""
    among: dict[str, list[Any]] = {}
    for name, text in (_assignment(space, each) for each in texts):
        choices = getattr(space.dimensions[name], "choices", ())
        with_commas = sorted((re.escape(str(each)) for each in choices if "," in str(each)), key=len, reverse=True)
        parts = re.findall(rf"\s*({'|'.join([*with_commas, '[^,]*'])})\s*,", f"{text},")
        among.setdefault(name, []).extend(_read_value(space, name, part) for part in parts)
    return among


def read_shared(space: fb.Space, texts: Iterable[str]) -> dict[str, int]:
    counts = {}
    for text in texts:
        name, count = _split(text, space.names)
        if name and not re.fullmatch(r"\s*\d{1,9}\s*", count):
            raise InvalidValue(f"--shared takes a number of values, as in {name}=2. To set the value, use --fix.")
        counts[name or text.strip()] = int(count) if name else 1
    return counts


def _assignment(space: fb.Space, assignment: str) -> tuple[str, str]:
    name, text = _split(assignment, space.names)
    if name is None:
        typed = assignment.partition("=")[0].strip()
        raise InvalidValue(f"Expected NAME=VALUE for a parameter, but got {typed!r}. {hint(typed, space.names)}")
    return name, text


def _read_value(space: fb.Space, name: str, text: str) -> Any:
    dimension, numbers = space.dimensions[name], NumberReader(set(), ".", ".")
    try:
        if isinstance(dimension, fb.Categorical):
            return ChoiceReader(dimension)(text, False)
        return numbers.whole(text) if isinstance(dimension, fb.Integer) else numbers(text)
    except InvalidValue as error:
        raise InvalidValue(f'For "{name}", {error}') from None


def read_guess(space: fb.Space, text: str) -> Params:
    """Parse comma-separated assignments. A name or a choice, such as 1,4-dioxane, may contain commas."""
    names = "|".join(map(re.escape, space.names))
    return read_assignments(space, re.split(rf",(?=\s*(?:{names}|[^\W\d]\w*)\s*=)", text) if "," in text else [text])


def read_renames(space: fb.Space, studies: list[str], texts: list[str]) -> fb.Renamed | None:
    """Read --learn-from, with each --rename OLD=NEW of a parameter, or NAME:OLD=NEW of one of its choices."""
    if texts and not studies:
        raise InvalidValue("--rename is for the names in an earlier study. Give that too, with --learn-from.")
    names: dict[str, str | None] = {}
    choices: dict[str, dict[str, Any]] = {}
    categorical = [name for name, dimension in space.dimensions.items() if isinstance(dimension, fb.Categorical)]
    for text in texts:
        # Names and choices may contain = themselves, as C=O does, so the new one is recognised by the space.
        splits = [(text[:at].strip(), text[at + 1 :].strip()) for at, sign in enumerate(text) if sign == "="]
        if not splits:
            raise InvalidValue(f"--rename {text!r} needs the old name and the new, as in lr=rate or base:TEA=Et3N.")
        if name := max((name for name in categorical if text.startswith(f"{name}:")), key=len, default=None):
            known = set(map(str, searched_in(space)[name]))
            old, new = next((pair for pair in splits if pair[1] in known), splits[-1])
            choices.setdefault(name, {})[old[len(name) + 1 :].strip()] = read_assignments(space, [f"{name}={new}"])[
                name
            ]
            continue
        old, new = next((pair for pair in splits if pair[1] in space.names), splits[-1])
        if new and new not in space.names:
            raise InvalidValue(f"--rename {text!r} must end in a parameter of this study. {hint(new, space.names)}")
        names[old] = new or None
    return fb.Renamed(studies, names, choices) if studies else None


def read_columns(texts: list[str]) -> dict[str, str]:
    for text in (text for text in texts if "=" not in text):
        raise InvalidValue(f'--column {text!r} needs the name in the study and the heading, as in "heat=T (°C)".')
    return {name.strip(): heading for name, _, heading in (text.partition("=") for text in texts)}


def read_replicate(text: str) -> fb.Replicate:
    """Parse --replicate. A bare number means each=N."""
    names = "|".join(field.name for field in fields(fb.Replicate))
    found = [re.fullmatch(rf"\s*(?:({names})\s*=)?\s*(\d{{1,9}})\s*", part) for part in text.split(",")]
    if not all(found):
        raise InvalidValue(f"--replicate cannot be {text!r}. Write each=2, incumbent=4 or final=5, joined by commas.")
    return fb.Replicate(**{match[1] or "each": int(match[2]) for match in found if match})


def read_all_descriptors(space: fb.Space, texts: list[str], reading: Options) -> dict[str, Any]:
    """Read [NAME=]TABLE flags. Without a NAME, a table describes the parameters that it names."""
    choices = {name: d.choices for name, d in space.dimensions.items() if isinstance(d, fb.Categorical)}
    tables: dict[str, Any] = {}
    for text in texts:
        name, path = _split(text, space.names)
        if not name and "=" in text and not os.path.exists(os.path.expanduser(text)):
            typed = text.partition("=")[0]
            raise InvalidValue(f"--descriptors names the unknown parameter {typed!r}. {hint(typed, space.names)}")
        mentioned = [] if name else described_in(path, reading.encoding)
        names = [name] if name else [each for each in choices if folded(each) in mentioned]
        if not (names := names or list(choices) * (len(choices) == 1)):
            advice = f"Write --descriptors NAME={path}, with one of {list(choices)}" if choices else "There are none"
            raise InvalidValue(f"{path} does not say which parameter's choices it describes. {advice}.")
        for each in names:
            tables[each] = read_descriptors(
                path, each, choices.get(each), decimal=reading.decimal, encoding=reading.encoding
            )
    return tables


def _split(text: str, names: Iterable[str]) -> tuple[str | None, str]:
    """Split NAME=VALUE, or return None and the whole text."""
    for name in sorted(names, key=len, reverse=True):
        if found := re.match(rf"\s*{re.escape(name)}\s*=", text):
            return name, text[found.end() :]
    return None, text


def read_steps(text: str | None) -> fb.Steps | int | None:
    """Read a count of steps and any options, as in "5,keep=best"."""
    if text is None:
        return None
    first, *options = text.replace(" ", "").split(",")
    chosen: dict[str, Any] = dict(option.partition("=")[::2] for option in options)
    if not re.fullmatch(r"[+-]?\d(_?\d){0,20}", first) or chosen.keys() - {"keep", "nan"}:
        raise InvalidValue(f"--steps must be a count and any options, as in 50 or 5,keep=best, but is {text!r}.")
    check_count("--steps", count := int(first))
    return fb.Steps(count, **chosen) if chosen else count


def read_cost(text: str) -> fb.Cost:
    """Read an allowance of seconds, or of a metric as in "500,metric=euros"."""
    found = re.fullmatch(r"([^,]*)(?:,\s*metric\s*=(.+))?", text)
    try:
        allowance = float(found[1] if found else "")
    except ValueError:
        raise InvalidValue(f"--cost must be seconds, as in 3600, or like 500,metric=euros, but is {text!r}.") from None
    return fb.Cost(allowance, metric=found[2].strip() if found and found[2] else None)


def read_devices(text: str | None) -> list[int] | None:
    if text is not None and not re.fullmatch(r"\d{1,6}(,\d{1,6})*", text := text.replace(" ", "")):
        raise InvalidValue(f"--devices must list a GPU for each worker, as in 0,1, but is {text!r}.")
    return None if text is None else list(map(int, text.split(",")))
