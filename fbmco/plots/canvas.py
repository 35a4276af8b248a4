"""Figures, and axes that show a parameter in its own units."""

from __future__ import annotations

import functools
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

import fbmco as fb
from fbmco._utils.checks import check_option
from fbmco._utils.global_state import optional_import
from fbmco._utils.text import width_of
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.plots.scales import log_scale
from fbmco.plots.text import add_fonts, plain
from fbmco.tables.layout import labels

_MAX_SHAPES = 300  # more points go into a vector file as a picture
_MAX_NAMES = 48  # along an axis

Source = fb.Result | fb.BOLoop
FAILED = {"marker": "x", "color": "tab:red", "linestyle": "none", "label": "failed"}
ANSWER = {"marker": "*", "color": "tab:orange", "markersize": 14, "mec": "black"}
INFEASIBLE = {"marker": "o", "color": "tab:red", "fillstyle": "none", "markersize": 5, "alpha": 0.6}
SUSPECT = {"marker": "D", "color": "tab:purple", "fillstyle": "none", "markersize": 6}
FORECAST = {"marker": "v", "color": "grey", "fillstyle": "none", "markersize": 5}
LEGEND = {"loc": "outside upper center", "frameon": False}


def as_result(source: Source) -> fb.Result:
    if not isinstance(source, Source):
        raise InvalidValue(f"Expected a Result or a BOLoop, but got {source!r}.")
    return source.result() if isinstance(source, fb.BOLoop) else source


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (4.0, 3.2), **options: Any
) -> tuple[Any, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = _figure_class()((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, _grid(figure, count, columns, **options)


def parameter_panels(parameters: Sequence[Parameter], label: str) -> tuple[Any, list[Any]]:
    """Make a panel for each parameter against one quantity. Long labels get a wide, transposed panel."""
    narrow = [parameter for parameter in parameters if not parameter.is_long]
    wide = [parameter for parameter in parameters if parameter.is_long]
    columns = min(len(narrow), 3 if len(narrow) <= 9 else 4) or 1
    heights = [2.5 * -(-len(narrow) // columns)] * bool(narrow) + [0.8 + each.labels_height for each in wide]
    figure = _figure_class()((max(min(3.3 * columns, 10), 8 * bool(wide)), sum(heights)), layout="constrained")
    parts = list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel())
    grid = _grid(parts.pop(0), len(narrow), columns, sharey=True) if narrow else []
    for axes in grid[::columns]:
        axes.set_ylabel(label)
    grid += [_grid(part, 1, 1)[0] for part in parts]
    by_parameter = dict(zip(narrow + wide, grid, strict=True))
    for parameter, axes in by_parameter.items():
        parameter.label(axes, "y" if parameter.is_long else "x")
        if parameter.is_long:
            axes.set_xlabel(label)
            axes.invert_yaxis()
    for axes in grid[len(narrow) + 1 :]:
        axes.sharex(grid[len(narrow)])
    return figure, [by_parameter[parameter] for parameter in parameters]


def _grid(figure: Any, count: int, columns: int, **options: Any) -> list[Any]:
    grid = figure.subplots(-(-count // columns), columns, squeeze=False, **options).ravel()
    for index, axes in enumerate(grid):
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_visible(index < count)
    return list(grid[:count])


@functools.cache
def _figure_class() -> Any:
    """Subclass Figure to show itself in a notebook, as pyplot would keep every figure alive."""
    base = optional_import("matplotlib.figure", "plots").Figure

    def as_png(self: Any) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()

    def draw(self: Any, renderer: Any) -> None:
        add_fonts(self)
        base.draw(self, renderer)

    return type("Figure", (base,), {"_repr_png_": as_png, "draw": draw})


def mark(axes: Any, x: Any, y: Any, numbers: Any, **style: Any) -> Any:
    """Plot trials as points, keeping their numbers for the report's tooltips."""
    (line,) = axes.plot(x, y, **{"linestyle": "none", "rasterized": len(x) > _MAX_SHAPES, **style})
    line.trial_numbers = numbers
    return line


class Parameter:
    """One parameter as an axis of a plot. Choices stand at whole positions."""

    def __init__(self, space: fb.Space, name: str) -> None:
        check_option("The parameter", name, space.names)
        self.name = name
        self.column = space.names.index(name)
        self.dimension = space.dimensions[name]
        self.scale = space.scales[self.column]
        self.is_choice = isinstance(self.dimension, fb.Categorical)
        self.names = labels(self.dimension) if isinstance(self.dimension, fb.Categorical) else []
        self.named = range(0, len(self.names), -(-len(self.names) // _MAX_NAMES) or 1)  # those that get a tick
        self.is_long = len(self.names) * (1 + max(map(width_of, self.names), default=0)) > 28

    @property
    def labels_height(self) -> float:
        """The tick labels' total height, in inches."""
        return len(self.named) * (0.08 + 0.16 * max(len(plain(self.names[at]).splitlines()) for at in self.named))

    def grid(self, count: int) -> Array:
        """Return coordinates across the range, at most one for each value."""
        if self.scale.size <= count or self.is_choice:
            return self.scale.to_unit(self.scale.low + self.scale.step * np.arange(self.scale.size, dtype=float))
        return np.unique(self.scale.to_unit(self.scale.from_unit(np.linspace(0, 1, count))))

    def positions(self, units: Array) -> Array:
        """Map coordinates to the axis without rounding, so that a curve stays smooth."""
        start, end = self.scale.edges
        return np.exp(start + units * (end - start)) if self.scale.log else start + units * (end - start)

    def jitter(self, units: Array) -> Array:
        """Return `positions`, jittered for choices so that equal ones can be counted."""
        offsets = np.random.default_rng(self.column).uniform(-0.2, 0.2, len(units))
        return self.positions(units) + offsets * self.is_choice

    def pair(self, own: Any, other: Any) -> tuple[Any, Any]:
        """Order two values as x and y for this parameter's panel."""
        return (other, own) if self.is_long else (own, other)

    def label(self, axes: Any, which: str = "x") -> None:
        axis = getattr(axes, f"{which}axis")
        origin = getattr(self.dimension, "origin", 0)
        axis.set_label_text(plain(self.name) + (f" - {origin}" if origin else ""))
        if self.is_choice:
            tilt = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if which == "x" and self.is_long else {}
            axis.set_ticks(self.named, [plain(self.names[at]) for at in self.named], **tilt)
            getattr(axes, f"set_{which}lim")(-0.5, len(self.names) - 0.5)
        elif self.scale.log:
            log_scale(axes, np.array([self.scale.low, self.scale.high]), which)
        elif isinstance(self.dimension, fb.Integer):
            axis.get_major_locator().set_params(integer=True)


def chosen(space: fb.Space, names: str | Sequence[str] | None, default: Sequence[str]) -> list[Parameter]:
    return [Parameter(space, name) for name in ([names] if isinstance(names, str) else names or default)]
