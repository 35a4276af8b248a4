"""Users' text in a figure: whole where it can be, and in a font that has its characters."""

from __future__ import annotations

import functools
import re
from typing import Any

from fbmco._utils.isolation import optional_import
from fbmco._utils.messages import width_of

# Fonts of Linux, macOS and Windows that have Chinese, Japanese or Korean.
_WIDE_FONTS = re.compile(
    "Noto Sans CJK|Source Han Sans|WenQuanYi|Droid Sans Fallback|Arial Unicode|PingFang|Hiragino Sans|Apple SD Gothic"
    "|Microsoft YaHei|Yu Gothic|Malgun Gothic"
)


def plain(text: object, width: int = 32, most_lines: int = 3) -> str:
    """Wrapped, and with $ escaped, which matplotlib would read as mathematics.

    What is still too long loses its middle, as names often differ only at their end.
    """
    rest = " ".join("".join(each if each.isprintable() else " " for each in str(text)).split())
    lines: list[str] = []
    while width_of(rest) > width and len(lines) < most_lines - 1:
        end = _fitting(rest, width)
        breaks = (found.end() for found in re.finditer(r"[ _\-,/)]", rest[:end]))
        end = max((at for at in breaks if at > end / 2), default=end)
        lines.append(rest[:end].rstrip())
        rest = rest[end:]
    if width_of(rest) > width:
        rest = f"{rest[: _fitting(rest, width // 2)]}…{rest[-_fitting(rest[::-1], width // 2 - 1) :]}"
    return "\n".join([*lines, rest]).replace("$", r"\$")


def _fitting(text: str, width: int) -> int:
    """How many of its first characters fit."""
    return max((end for end in range(1, width + 1) if width_of(text[:end]) <= width), default=1)


def add_fonts(figure: Any) -> None:
    """matplotlib's own font has no East Asian scripts. Its global settings are the user's, so each text is told."""
    for text in figure.findobj(optional_import("matplotlib.text", "plots").Text):
        if width_of(text.get_text()) > len(text.get_text()):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *_installed()])))


@functools.cache
def _installed() -> list[str]:
    fonts = optional_import("matplotlib.font_manager", "plots").fontManager.ttflist
    return sorted({font.name for font in fonts if _WIDE_FONTS.match(font.name)})[:4]
