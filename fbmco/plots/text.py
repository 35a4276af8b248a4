"""Users' text in a figure: whole where it can be, and in a font that has its characters."""

from __future__ import annotations

import functools
import re
from typing import Any

from fbmco._utils.global_state import optional_import
from fbmco._utils.text import width_of

# Fonts of Linux, macOS and Windows that have Chinese, Japanese or Korean.
_CJK_FONTS = re.compile(
    "Noto Sans CJK|Source Han Sans|WenQuanYi|Droid Sans Fallback|Arial Unicode|PingFang|Hiragino Sans|Apple SD Gothic"
    "|Microsoft YaHei|Yu Gothic|Malgun Gothic"
)


def plain(text: object, width: int = 32, most_lines: int = 3) -> str:
    """Wrap text and escape $, which matplotlib would read as mathematics.

    What is still too long loses its middle, as names often differ only at their end.
    """
    rest = " ".join("".join(each if each.isprintable() else " " for each in str(text)).split())
    lines: list[str] = []
    while width_of(rest) > width and len(lines) < most_lines - 1:
        end = _prefix_length(rest, width)
        breaks = (found.end() for found in re.finditer(r"[ _\-,/)]", rest[:end]))
        end = max((at for at in breaks if at > end / 2), default=end)
        lines.append(rest[:end].rstrip())
        rest = rest[end:]
    if width_of(rest) > width:
        rest = f"{rest[: _prefix_length(rest, width // 2)]}…{rest[-_prefix_length(rest[::-1], width // 2 - 1) :]}"
    return "\n".join([*lines, rest]).replace("$", r"\$")


def _prefix_length(text: str, width: int) -> int:
    return max((end for end in range(1, width + 1) if width_of(text[:end]) <= width), default=1)


def add_fonts(figure: Any) -> None:
    """Add CJK fonts, which matplotlib lacks, to each text that needs them. Global settings are the user's."""
    for text in figure.findobj(optional_import("matplotlib.text", "plots").Text):
        if width_of(text.get_text()) > len(text.get_text()):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *_cjk_fonts()])))


@functools.cache
def _cjk_fonts() -> list[str]:
    fonts = optional_import("matplotlib.font_manager", "plots").fontManager.ttflist
    return sorted({font.name for font in fonts if _CJK_FONTS.match(font.name)})[:4]
