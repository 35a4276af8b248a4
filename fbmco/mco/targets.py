"""The target distributions that a search distribution is trained toward, on fictitious samples.

Equations are those of Wolpert and Rajnarayan (2007), §6.3 and appendix B.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fbmco._utils.checks import check_count, check_kind, check_number, check_option
from fbmco._utils.types import Array, Indices, Rng
from fbmco.acquisition import Acquisition
from fbmco.mco.annealing import natural_beta
from fbmco.mco.elite import raised_cap
from fbmco.mco.fitting import refitted
from fbmco.mco.mixture import Mixture
from fbmco.mco.weights import log_sum_exp, normalized
from fbmco.surrogates import Posterior

_ORACLES = 32
_ELITE_STEPS = 4


@dataclass(frozen=True)
class Fictitious:
    """Points that cost nothing, the log density that they were drawn from, and the posterior that values them."""

    x: Array
    log_density: Array
    posterior: Posterior
    fit: Callable[[Array], Mixture]  # the q that some log weights give, for targets that depend on q itself
    asked: int = 1  # how many points will be drawn from q before any is told
    left: int | None = None  # how many evaluations the budget has left


class Training(NamedTuple):
    log_weights: Array
    beta: float | None = None


class Target(ABC):
    """A rule that turns fictitious samples into the weights to which q is fitted."""

    @abstractmethod
    def weigh(self, samples: Fictitious, rng: Rng) -> Training:
        """Weight fictitious samples, so that fitting the search distribution to them moves it toward the target.

        Args:
            samples: n points, the log density that they were drawn with, and the posterior that values them.
            rng: The random generator.

        Returns:
            The log weights, shape (n,), and the inverse temperature that was used, if any.
        """


@dataclass(frozen=True)
class Boltzmann(Target):
    """A target for `FitBasedSampling`: the Boltzmann distribution exp(-βG) of the modelled objective G.

    Args:
        beta: The inverse temperature β, in the inverse of model units. By default it makes the best few trials typical
            of the target.
        oracles: How the uncertainty about G is integrated out. "joint" averages the normalised targets of whole sample
            paths, so that no lucky draw takes all the weight. "independent" makes one draw at each point (Eq. 24).
            "closed-form" is exp(-βμ + β²σ²/2) (Eq. 23), which at a large β chases variance alone.

    Raises:
        InvalidValue: If `beta` is negative, or `oracles` is unknown.
    """

    beta: float | None = None
    oracles: Literal["joint", "independent", "closed-form"] = "joint"

    def __post_init__(self) -> None:
        if self.beta is not None:
            check_number("beta", self.beta, low=0)
        check_option("oracles", self.oracles, ["joint", "independent", "closed-form"])

    def weigh(self, samples: Fictitious, rng: Rng) -> Training:
        posterior = samples.posterior
        dim = samples.x.shape[1]
        beta = natural_beta(posterior.data.y, dim + 1, dim) if self.beta is None else self.beta
        if self.oracles == "joint":
            each = -beta * posterior.draw(_ORACLES, rng)(samples.x) - samples.log_density
            return Training(log_sum_exp(each - log_sum_exp(each)[:, None], axis=0), beta)
        mean, variance = posterior.predict(samples.x)
        if self.oracles == "independent":
            return Training(-beta * rng.normal(mean, np.sqrt(variance)) - samples.log_density, beta)
        return Training(-beta * mean + beta**2 * variance / 2 - samples.log_density, beta)


@dataclass(frozen=True)
class Elite(Target):
    """The default target of `FitBasedSampling`: the least expected best of several draws and the trials so far.

    This is a variant of Eq. 49 of Wolpert and Rajnarayan (2007), in which the best trial so far caps every value. It
    needs no annealing.

    Args:
        best_of: The number of draws, or "remaining" for the number of evaluations left; more explores more. It is never
            less than the size of the batch.

    Raises:
        InvalidValue: If `best_of` is neither "remaining" nor a positive integer.
    """

    best_of: int | Literal["remaining"] = 2

    def __post_init__(self) -> None:
        if self.best_of != "remaining":
            check_count('best_of, unless it is "remaining",', self.best_of, most=math.inf)

    def weigh(self, samples: Fictitious, rng: Rng) -> Training:
        """Refit q to its own mass times each point's marginal gain, until it settles.

        The objective's gradient is -K E_q[gain ∇log q], so that fixed point is a stationary point.
        """
        best_of = max((samples.left or 1) if self.best_of == "remaining" else self.best_of, samples.asked)
        values = samples.posterior.draw(_ORACLES, rng)(samples.x)
        data = samples.posterior.data
        values = np.minimum(values, raised_cap(values, data.y[data.best])[:, None])
        order = np.argsort(values, axis=1)

        def reweighted(log_ratios: Array) -> Array:
            return log_ratios + np.log(marginal_gains(values, order, normalized(log_ratios), best_of) + 1e-300)

        log_weights = reweighted(-samples.log_density)
        q = samples.fit(log_weights)
        at = q.chart.read(samples.x)
        for _ in range(_ELITE_STEPS):
            log_weights = reweighted(log_sum_exp(q.log_joint(at), axis=0) - samples.log_density)
            q = refitted(q, at, normalized(log_weights))
        return Training(log_weights)


@dataclass(frozen=True)
class AcquisitionTarget(Target):
    """A target for `FitBasedSampling`: the distribution exp(β score) of any acquisition function.

    Args:
        acquisition: The acquisition function that gives the score.
        beta: How sharp the target is. By default it makes the best 2% of the fictitious samples typical.

    Raises:
        InvalidValue: If `acquisition` is not an `Acquisition`, or `beta` is negative.
    """

    acquisition: Acquisition
    beta: float | None = None

    def __post_init__(self) -> None:
        check_kind("acquisition", self.acquisition, Acquisition, "fbmco.acquisition.ExpectedImprovement()")
        if self.beta is not None:
            check_number("beta", self.beta, low=0)

    def weigh(self, samples: Fictitious, rng: Rng) -> Training:
        scores = self.acquisition.scorer(samples.posterior, rng)(samples.x)
        beta = self.beta
        if beta is None:
            beta = natural_beta(-scores, len(scores) // 50 + 1, samples.x.shape[1])
        return Training(beta * (scores - scores.max()) - samples.log_density, beta)


def expected_best(values: Array, weights: Array, best_of: int) -> float:
    """Estimate the expected least value among several draws from a search distribution q.

    Eq. 51 multiplies K ratios, so its variance explodes with K. Order statistics need only one: the i-th lowest point
    is the best if no draw falls below it, and not all fall above.

    Args:
        values: Sample paths' values at n points, shape (paths, n).
        weights: The points' importance weights, q over the density that they were drawn with, shape (n,).
        best_of: The number of draws, K.

    Returns:
        The expectation, averaged over the paths, in the units of `values`.
    """
    order = np.argsort(values, axis=1)
    beyond = _mass_beyond(weights, order) ** best_of
    return float(np.mean(np.sum(np.take_along_axis(values, order, 1) * -np.diff(beyond, prepend=1.0), axis=1)))


def marginal_gains(values: Array, order: Indices, weights: Array, best_of: int) -> Array:
    """Return each point's expected improvement on the best of the other `best_of` - 1 draws, (n,)."""
    steps = np.diff(np.take_along_axis(values, order, 1)) * _mass_beyond(weights, order)[:, :-1] ** (best_of - 1)
    gains = np.cumsum(steps[:, ::-1], axis=1)[:, ::-1]
    return np.bincount(order[:, :-1].ravel(), gains.ravel(), len(weights)) / len(values)


def _mass_beyond(weights: Array, order: Indices) -> Array:
    return np.maximum(1 - np.cumsum(weights[order], axis=1) / weights.sum(), 0)
