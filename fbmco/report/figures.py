"""Figures as inline SVG. Text stays text, so the browser can pick a font that has the characters."""

from __future__ import annotations

import io
import json
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from fbmco._utils.global_state import optional_import

_RESOLUTION = 2000  # along each side of a figure, as in page.js
_WIDE = 7  # inches; a phone scrolls such a figure, whose text would otherwise shrink past reading


class Picture(NamedTuple):
    svg: str
    points: str  # the trials' positions, as JSON for the page's script
    is_joined: bool  # whether the script joins a trial's points by a line


def picture_of(figure: Any, title: str, is_joined: bool) -> Picture:
    style = {"svg.fonttype": "none", "svg.hashsalt": title}  # the salt keeps the figures' ids apart
    with optional_import("matplotlib", "plots").rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(text := io.StringIO(), format="svg", dpi=120)
    svg = re.sub(r"<metadata>.*?</metadata>|<style.*?</style>", "", text.getvalue(), flags=re.DOTALL)
    svg = re.sub(r'(?<=<g) id="[^"]*"| xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :])
    svg = svg.replace("<svg", '<svg class="wide"', 1) if figure.get_figwidth() > _WIDE else svg
    return Picture(svg, json.dumps(_points(figure), separators=(",", ":")), is_joined)


def _points(figure: Any) -> list[int]:
    """Return each point's trial, x and y, in a flat list."""
    found = [np.empty((0, 3))]
    for line in figure.findobj(lambda artist: hasattr(artist, "trial_numbers")):
        if len(line.get_xydata()):
            x, y = (line.get_transform() - figure.transFigure).transform(line.get_xydata()).T
            found.append(np.column_stack([line.trial_numbers, _RESOLUTION * x, _RESOLUTION * (1 - y)]))
    points = np.vstack(found)
    is_inside = np.all(np.abs(points[:, 1:] - _RESOLUTION / 2) <= _RESOLUTION / 2, axis=1)
    return points[is_inside].round().astype(int).ravel().tolist()
