"""Helpers for messages, which name arguments in Python and flags in a shell."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_in_a_shell = ContextVar("in a shell", default=False)


@contextmanager
def in_a_shell() -> Iterator[None]:
    token = _in_a_shell.set(True)
    try:
        yield
    finally:
        _in_a_shell.reset(token)


def by_interface(python: str, shell: str) -> str:
    return shell if _in_a_shell.get() else python


def option(name: str) -> str:
    """Spell an argument as a keyword or, in a shell, as a flag."""
    return by_interface(f"{name}=", "--" + name.replace("_", "-"))


def width_of(text: str) -> int:
    """Return the display width. A Chinese or Japanese character takes two columns."""
    return len(text) + (0 if text.isascii() else sum(unicodedata.east_asian_width(each) in "WF" for each in text))
