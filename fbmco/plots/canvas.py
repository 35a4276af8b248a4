"""Figures, and axes that show a parameter in its own units."""

from __future__ import annotations

import functools
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

import fbmco as fb
from fbmco._checks import check_option
from fbmco._manners import optional_import
from fbmco._types import Array
from fbmco.errors import InvalidValue
from fbmco.study.tables.layout import labels

Source = fb.Result | fb.BOLoop
FAILED = {"marker": "x", "color": "tab:red", "linestyle": "none", "label": "failed"}
INFEASIBLE = {
    "marker": "o",
    "color": "tab:red",
    "linestyle": "none",
    "fillstyle": "none",
    "markersize": 5,
    "alpha": 0.6,
}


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
    grid = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for index, axes in enumerate(grid):
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_visible(index < count)
    return figure, list(grid[:count])


@functools.cache
def _figure_class() -> Any:
    """Made without pyplot, which would keep every figure alive, so it has to show itself in a notebook."""

    def as_png(self: Any) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()

    return type("Figure", (optional_import("matplotlib.figure", "plots").Figure,), {"_repr_png_": as_png})


def plain(text: object) -> str:
    """Users' text as it is: matplotlib would read $...$ as mathematics, and long names would crush the plot."""
    text = str(text)
    return (text if len(text) <= 32 else text[:31] + "…").replace("$", r"\$")


def value_scale(axes: Any, values: Array, which: str = "y") -> None:
    """Logarithmic where values span decades, as a search that converges, or a penalty, makes them."""
    low = np.min(values)
    high = np.max(values)
    scale = getattr(axes, f"set_{which}scale")
    if low > 0 and high > 100 * low:
        scale("log")
    elif (typical := np.median(np.abs(values))) and max(high, -low) > 1000 * typical:
        scale("symlog", linthresh=typical)


class Parameter:
    """One parameter as an axis of a plot. Choices stand at whole positions."""

    def __init__(self, space: fb.Space, name: str) -> None:
        check_option("The parameter", name, space.names)
        self.name = name
        self.column = space.names.index(name)
        self.dimension = space.dimensions[name]
        self.scale = space.scales[self.column]
        self.is_choice = isinstance(self.dimension, fb.Categorical)

    def grid(self, count: int) -> Array:
        """Coordinates across its range, one at most for each of its values."""
        if self.scale.size <= count or self.is_choice:
            return self.scale.to_unit(self.scale.low + self.scale.step * np.arange(self.scale.size, dtype=float))
        return np.unique(self.scale.to_unit(self.scale.from_unit(np.linspace(0, 1, count))))

    def positions(self, units: Array) -> Array:
        """Without rounding, so that a curve stays smooth."""
        start, end = self.scale.edges
        return np.exp(start + units * (end - start)) if self.scale.log else start + units * (end - start)

    def label(self, axes: Any, which: str = "x") -> None:
        axis = getattr(axes, f"{which}axis")
        origin = getattr(self.dimension, "origin", 0)
        axis.set_label_text(plain(self.name) + (f" - {origin}" if origin else ""))
        if isinstance(self.dimension, fb.Categorical):
            names = [plain(text) for text in labels(self.dimension)]
            tilt = {"rotation": 40, "ha": "right"} if which == "x" and sum(map(len, names)) > 30 else {}
            axis.set_ticks(range(len(names)), names, **tilt)
            getattr(axes, f"set_{which}lim")(-0.5, len(names) - 0.5)
        elif self.scale.log:
            getattr(axes, f"set_{which}scale")("log")
        elif isinstance(self.dimension, fb.Integer):
            axis.get_major_locator().set_params(integer=True)


def chosen(space: fb.Space, names: str | Sequence[str] | None, default: Sequence[str]) -> list[Parameter]:
    return [Parameter(space, name) for name in ([names] if isinstance(names, str) else names or default)]
