"""The default's Gaussian processes: of the whole space, of the trust region, and of a design under uncertainty."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fbmco._utils.types import Array, Mask
from fbmco.space import Space
from fbmco.surrogates.base import Data, Surrogate
from fbmco.surrogates.features import arc_positions, of_descriptors, owners
from fbmco.surrogates.gp.default_settings import DEFAULTS, ModelSettings
from fbmco.surrogates.gp.kernels import Stationary
from fbmco.surrogates.gp.lengthscales import Lengthscales, RotatedLengthscales
from fbmco.surrogates.gp.likelihood import Hyperparameters
from fbmco.surrogates.gp.model import fit_gp
from fbmco.surrogates.gp.posterior import GPPosterior
from fbmco.surrogates.gp.probit import fit_probit, is_binary
from fbmco.surrogates.gp.residuals import ResidualPosterior, fit_residual_gp
from fbmco.surrogates.gp.trend import WithTrends
from fbmco.surrogates.warp import Bend, typical_height

# Amplitudes of an axis's low and high frequencies, from the spectra of Matérn-3/2 functions.
_LOW = 1.5 / (1 + (np.arange(1, 5) / 1.5) ** 2)
_HIGH = 0.6 / (1 + (np.arange(5, 15) / 4) ** 2)
_MAX_JOINT_POINTS = 500
_BENDS: tuple[Bend, ...] = ("log", "square")


def ordered_axes(space: Space) -> Mask:
    """Return the axes that are ordered and unconditional, along which a function has slope and curvature."""
    return (space.sizes > 1) & space.modelled & ~space.unordered & ~space.conditions.children


def number_axes(space: Space, settings: ModelSettings) -> Mask:
    """Return the axes that are real, or have so many levels that they might as well be."""
    return space.movable & ~space.unordered & (space.levels > settings.fine_levels)


def has_choices_and_numbers(space: Space, settings: ModelSettings) -> bool:
    return bool((space.unordered & space.movable).any() and number_axes(space, settings).any())


def _ordered_columns(space: Space) -> Mask:
    return ordered_axes(space)[owners(space)] & ~of_descriptors(space)


class _NamedGP(Surrogate):
    name = "gp"


@dataclass(frozen=True)
class GlobalModel(_NamedGP):
    """A Matérn GP of log-warped values, plus a main effect for every parameter.

    With few trials, the main effects carry what one showed about a choice or a level to all other combinations.
    """

    settings: ModelSettings = DEFAULTS

    def fit(self, data: Data) -> GPPosterior:
        space, settings = data.space, self.settings
        if has_choices_and_numbers(space, settings) and data.pivot is None:
            data = replace(data, resolution=max(data.resolution, settings.plateau_resolution * typical_height(data.y)))
        data = _subset(data, settings.max_training_points)
        nugget = settings.always_nugget or data.noisy is not False
        if data.pivot is not None:
            return _fit_constraint(data, _with_linear_trend(space, _unwhitened, settings), nugget)
        lengths = np.where(space.unordered, settings.choice_lengthscale, settings.number_lengthscale)
        base = Stationary(2.5, Lengthscales(space, lengths), metric_width=0.7, variance_width=1.5)
        kernel = WithTrends(base, _features_and_trends(space, data.regressors)) if settings.with_trends else base
        return fit_gp(data, kernel, nugget, bend="log")

    def fit_residuals(self, data: Data) -> ResidualPosterior:
        settings = self.settings
        kernel = _with_linear_trend(data.space, _unwhitened, settings)
        variance_factor = settings.residual_variance if settings.always_nugget else 1.0
        return fit_residual_gp(
            _subset(data, settings.max_training_points), kernel, data.noisy is not False, variance_factor
        )

    def without_smoothing(self) -> GlobalModel:
        """Return the same model, but passing through exact values and with its full posterior variance."""
        return GlobalModel(replace(self.settings, always_nugget=False, plateau_resolution=0.0))

    def for_prediction(self) -> Surrogate:
        return _Predictor(self.without_smoothing())


@dataclass(frozen=True)
class _Predictor(_NamedGP):
    """The likelier of the global model and a very smooth one.

    The global model suits a search, but predicts linear and quadratic functions less exactly than the data allow.
    """

    base: GlobalModel

    def fit(self, data: Data) -> GPPosterior:
        settings = self.base.settings
        if data.noisy:  # an estimate then averages the two
            return self.base.fit(data)
        kernel = Stationary(math.inf, Lengthscales(data.space, settings.smooth_lengthscale), variance_width=3.0)
        subset = replace(_subset(data, settings.max_training_points), warm_start={})
        smooth = fit_gp(subset, kernel, nugget=data.noisy is not False, bend=None)
        base = self.base.fit(data)
        if base.memory["loss"] <= smooth.memory["loss"] + settings.smooth_penalty:
            return base
        factor = settings.smooth_overconfidence**2  # on the variances, which leaves the mean as it is
        theta = np.r_[smooth.theta[:-1], smooth.theta[-1] + math.log(factor)]
        return GPPosterior(smooth.data, smooth.warp, kernel, theta, smooth.nugget * factor, smooth.memory)

    def fit_residuals(self, data: Data) -> ResidualPosterior:
        return self.base.fit_residuals(data)


class JointModel(_NamedGP):
    """A Matérn GP of a design and its uncertain inputs, with a linear and a quadratic trend.

    Its lengthscales are freer than a search's, as many a metric hardly depends on some input.
    """

    def fit(self, data: Data) -> GPPosterior:
        space, ordered = data.space, _ordered_columns(data.space)
        lengths = np.where(space.unordered, DEFAULTS.choice_lengthscale, DEFAULTS.constraint_lengthscale)

        def blocks(a: Array) -> list[Array]:
            centred = 2 * a[:, ordered] - 1
            return [a, (2 * a - 1) / math.sqrt(len(space)), centred**2 / math.sqrt(len(space))]

        kernel = WithTrends(Stationary(2.5, Lengthscales(space, lengths), metric_width=1.5), blocks)
        data = _subset(data, _MAX_JOINT_POINTS)
        first = _fit_constraint(data, kernel, nugget=True)
        if (age := first.memory.get("age", 0)).bit_count() != 1:
            return first
        # Trials that share a design favour a false optimum with a short lengthscale, so try long ones too.
        theta = kernel.start + 2.0 * (np.arange(len(kernel.start)) < kernel.split)
        smooth = {"hyperparameters": Hyperparameters(theta, math.log(1e-6), 3.0).packed().tolist(), "age": age - 1}
        second = _fit_constraint(replace(data, warm_start=smooth, is_for_batch=True), kernel, nugget=True)
        return min(first, second, key=lambda fit: fit.memory["loss"])


@dataclass(frozen=True, eq=False)
class LocalModel(_NamedGP):
    """A Matérn GP in a whitened frame of the ordered axes. Its kernel rotates, so a valley need not follow an axis.

    Two warps compete: a logarithm for steep walls, and a square, which turns a norm into a quadratic.
    """

    centre: Array
    whitening: Array
    settings: ModelSettings = DEFAULTS

    def fit(self, data: Data) -> GPPosterior:
        ordered = _ordered_columns(data.space)
        if data.pivot is not None:
            return _fit_constraint(data, self._with_linear_trend(data.space), data.noisy is not False)
        rotation_std = self.settings.rotation_std / math.sqrt(len(self.centre))
        metric = RotatedLengthscales(data.space, self.settings.local_lengthscale, ordered, rotation_std)
        # A quadratic is the limit of a kernel whose lengthscales and variance grow together, so the variance is free.
        kernel = WithTrends(Stationary(2.5, metric, variance_width=3.0), lambda a: [self._whitened(ordered, a)])
        winner = data.warm_start.get("bend")
        is_settled = winner in _BENDS and data.warm_start.get("age", 0) % self.settings.warp_selection_every
        bends = [bend for bend in _BENDS if bend == winner or not is_settled or data.is_for_batch]
        fits = [fit_gp(data, kernel, nugget=data.noisy is not False, bend=bend) for bend in bends]
        likeliest = min(fits, key=lambda fit: fit.memory["loss"])
        likeliest.memory["bend"] = likeliest.warp.bend
        return likeliest

    def fit_residuals(self, data: Data) -> ResidualPosterior:
        kernel = self._with_linear_trend(data.space)
        return fit_residual_gp(data, kernel, data.noisy is not False, self.settings.residual_variance)

    def _with_linear_trend(self, space: Space) -> WithTrends:
        ordered = _ordered_columns(space)
        return _with_linear_trend(space, lambda a: [self._whitened(ordered, a)] * 2, self.settings)

    def _whitened(self, ordered: Mask, a: Array) -> Array:
        inputs = a.copy()
        inputs[:, ordered] = (a[:, ordered] - self.centre) @ self.whitening
        return inputs


def _fit_constraint(data: Data, kernel: WithTrends, nugget: bool) -> GPPosterior:
    return fit_probit(data, kernel) if is_binary(data) else fit_gp(data, kernel, nugget, bend="log")


def _with_linear_trend(space: Space, blocks: Callable[[Array], list[Array]], settings: ModelSettings) -> WithTrends:
    """Build a kernel for constraints and residuals. Unlike a loss they have no optimum, and are locally linear."""
    lengths = np.where(space.unordered, settings.choice_lengthscale, settings.constraint_lengthscale)
    return WithTrends(Stationary(2.5, Lengthscales(space, lengths)), blocks)


def _unwhitened(a: Array) -> list[Array]:
    return [a, 2 * a - 1]


def _features_and_trends(space: Space, regressors: Callable[[Array], Array] | None) -> Callable[[Array], list[Array]]:
    """Map features to themselves and three trend bases: main effects, their high frequencies, and a quadratic."""
    owner = owners(space)
    ordered = _ordered_columns(space)
    described = of_descriptors(space)
    choices = space.unordered[owner] & ~described
    arcs = space.conditions.children[owner] & ~choices & ~described
    scale = 1 / math.sqrt(space.modelled.sum())  # so that a sum over the parameters has the variance of one term

    def blocks(a: Array) -> list[Array]:
        positions, active = arc_positions(a[:, arcs])
        centred = np.concatenate([a[:, ordered], positions], axis=1) - 0.5
        weights = scale * np.hstack([np.ones_like(a[:, ordered]), active.astype(float)])
        # cos(kθ) = T_k(cos θ). The half-periods span more than the cube, so a function need not be flat at its faces.
        first_cosine = np.cos((centred / 1.25 + 0.5) * math.pi)
        cosines = chebvander(first_cosine, len(_LOW) + len(_HIGH))[:, :, 1:] * weights[:, :, None]
        low = (_LOW * cosines[:, :, : len(_LOW)]).reshape(len(a), -1)
        high = (_HIGH * cosines[:, :, len(_LOW) :]).reshape(len(a), -1)
        quadratic = scale * np.sum(weights * (12 * centred**2 - 1), axis=1, keepdims=True)
        main_effects = np.concatenate([low, math.sqrt(2) * scale * a[:, choices]], axis=1)
        if regressors is None:
            return [a, main_effects, high, quadratic]
        earlier = regressors(a).T
        return [
            a,
            main_effects,
            high,
            quadratic,
            earlier.mean(axis=1, keepdims=True),
            earlier / math.sqrt(earlier.shape[1]),
        ]

    return blocks


def _subset(data: Data, max_count: int) -> Data:
    """Subsample to bound the cost: the values nearest the incumbent, the newest, and some of the rest."""
    if len(data) <= max_count:
        return data
    third = max_count // 3
    kept = np.zeros(len(data), dtype=bool)
    kept[-third:] = True
    distances = np.sum((data.x - data.x[data.best]) ** 2, axis=1)
    kept[np.argpartition(distances, third)[:third]] = True
    rest = np.flatnonzero(~kept)
    rest = rest[np.argsort(data.y[rest], kind="stable")]
    # Denser among the good values, which mark the other basins.
    kept[rest[(np.linspace(0, 1, max_count - kept.sum()) ** 2 * (len(rest) - 1)).astype(int)]] = True
    return data.take(kept)
