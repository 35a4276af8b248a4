"""`space.toml`: a table for each parameter, and `[[constraints]]` for linear constraints."""

from __future__ import annotations

import os
import tomllib
from pathlib import Path

from fbmco.errors import InvalidValue
from fbmco.space import Space
from fbmco.study.plain import build_space
from fbmco.study.text import decode, read_bytes

_LIMIT = 10**7


def read_space(path: str | os.PathLike[str]) -> Space:
    """The space in a TOML file."""
    path = Path(os.path.expanduser(path))
    text = decode(read_bytes(path, _LIMIT), path)
    try:
        tables = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
        linear = tables.pop("constraints") if isinstance(tables.get("constraints"), list) else []
        return build_space(tables, linear, [])
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = "Text needs straight quotes, and numbers a decimal point, as in 0.5."
        raise InvalidValue(f"{path} is not valid TOML: {error}. {advice}") from None
    except InvalidValue as error:
        raise type(error)(f"{path}: {error}") from None
