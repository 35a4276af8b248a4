"""Two GPs that compete for the data: one for rough functions, and one for smooth ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmco._types import Array, Mask
from fbmco.space import Space
from fbmco.surrogates.base import Data, Surrogate
from fbmco.surrogates.features import owners
from fbmco.surrogates.gp.kernels import Stationary
from fbmco.surrogates.gp.metrics import Lengthscales, Tilted
from fbmco.surrogates.gp.model import GPPosterior, fit_gp
from fbmco.surrogates.gp.trend import ADDITIVE, BOWL, LINEAR, QUADRATIC, SQUARES, Trend, WithTrends
from fbmco.surrogates.warp import Bend

MOST_VALUES = 240
_TILT = 2.0  # over sqrt(d), so that the prior stretches as far in any dimension


def plain_axes(space: Space) -> Mask:
    """Axes that are ordered and always there, along which a function has slopes and curvature."""
    return (space.sizes > 1) & ~space.unordered & ~space.conditions.children


@dataclass(frozen=True, eq=False)
class Rivals(Surrogate):
    """The likelier of a rough GP, Matérn on log-warped values, and a smooth RBF one, each with trends.

    The first survives kinks, ripples and values over many decades. The second is nearly a polynomial
    where the data allow it, and then sees far beyond them.

    With a `centre` and a `whitening` of the plain axes, the model is a local one in that frame. Its trend is
    then a full quadratic, its lengthscales tilt, and the smooth rival can square a cone into a bowl.
    """

    centre: Array | None = None
    whitening: Array | None = None
    entrants: tuple[str, ...] = ("rough", "smooth")
    with_trends: bool = True
    with_tilts: bool = True
    challenge_every: int = 4  # fits; in between only the winner is refitted, which nearly halves the time

    @property
    def name(self) -> str:
        return "gp"

    def fit(self, data: Data) -> GPPosterior:
        memory = data.warm_start
        data = _subset(data)
        age = memory.get("age", 0)
        winner = memory.get("winner")
        rivals = [winner] if age % self.challenge_every and winner in self.entrants else self.entrants
        fits = {
            name: fit_gp(
                replace(data, warm_start=memory.get(name, {})),
                self._kernel(data.space, rough=name == "rough"),
                nugget=data.noisy is not False,
                bend=self._bend(rough=name == "rough"),
            )
            for name in rivals
        }
        winner = min(fits, key=lambda name: fits[name].memory["loss"])
        fits[winner].memory = (
            memory | {name: fit.memory for name, fit in fits.items()} | {"winner": winner, "age": age + 1}
        )
        return fits[winner]

    def for_prediction(self) -> Rivals:
        return replace(self, challenge_every=1)

    def _kernel(self, space: Space, rough: bool) -> WithTrends:
        plain = plain_axes(space)[owners(space)]
        centre = self.centre
        whitening = self.whitening

        def frame(a: Array) -> tuple[Array, Array]:
            if centre is None or whitening is None:
                return a, a[:, plain] - 0.5
            inputs = a.copy()
            inputs[:, plain] = axes = (a[:, plain] - centre) @ whitening
            return inputs, axes

        if rough:  # a local quadratic takes up the large scale, and leaves only shorter ones
            base = Stationary(2.5, self._metric(space, 0.25 if centre is None else 0.12))
        else:  # a polynomial is the limit of an RBF kernel whose lengthscales and variance grow together
            base = Stationary(math.inf, self._metric(space, 0.25), variance_width=4.0)
        return WithTrends(base, self._trends(rough) if self.with_trends and plain.any() else [], frame)

    def _metric(self, space: Space, length: float) -> Lengthscales:
        if self.centre is None or not self.with_tilts:
            return Lengthscales(owners(space), length)
        return Tilted(owners(space), length, plain_axes(space)[owners(space)], _TILT / math.sqrt(len(self.centre)))

    def _bend(self, rough: bool) -> Bend | None:
        return "log" if rough else None if self.centre is None else "square"

    def _trends(self, rough: bool) -> list[Trend]:
        if self.centre is not None:
            return [LINEAR, QUADRATIC]
        return [LINEAR, BOWL, ADDITIVE if rough else SQUARES]


def _subset(data: Data) -> Data:
    """At a fixed cost: the values nearest the best, the newest, and some from all the rest."""
    if len(data) <= MOST_VALUES:
        return data
    third = MOST_VALUES // 3
    kept = np.zeros(len(data), dtype=bool)
    kept[-third:] = True
    distances = np.sum((data.x - data.x[data.best]) ** 2, axis=1)
    kept[np.argpartition(distances, third)[:third]] = True
    rest = np.flatnonzero(~kept)
    rest = rest[np.argsort(data.y[rest], kind="stable")]
    # Denser among the good values, which mark the other basins.
    kept[rest[(np.linspace(0, 1, MOST_VALUES - kept.sum()) ** 2 * (len(rest) - 1)).astype(int)]] = True
    return data.take(kept)
