"""The width of text on a screen."""

from __future__ import annotations

import unicodedata


def width_of(text: str) -> int:
    """Return the display width. A Chinese or Japanese character takes two columns."""
    return len(text) + (0 if text.isascii() else sum(unicodedata.east_asian_width(each) in "WF" for each in text))
