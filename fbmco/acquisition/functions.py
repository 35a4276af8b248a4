"""Acquisitions in closed form, and Thompson sampling. Higher scores are better."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from fbmco._utils.checks import check_number
from fbmco._utils.types import Rng
from fbmco.surrogates import Posterior
from fbmco.surrogates.base import Score, score_of_moments

_NEGLIGIBLE = 1e-4  # of the range of the scores at the trials


class Acquisition(ABC):
    """The base of acquisition functions, which score how much a point is worth evaluating. Implement `scorer`."""

    @abstractmethod
    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        """Build the acquisition function for a posterior. Anything random is drawn now, so that it can be maximised.

        Args:
            posterior: The fitted model, of values to be minimised.
            rng: The random generator.

        Returns:
            A function from points of shape (n, d) to scores of shape (n,). Higher is better.
        """

    def log_scorer(self, posterior: Posterior, rng: Rng) -> Score:
        """Build the logarithm of a gain, to which a log prior can be added. Override it if `scorer` is one already.

        Args:
            posterior: The fitted model.
            rng: The random generator.

        Returns:
            By default, the logarithm of how far a point's score exceeds the incumbent's.
        """
        return log_gain(self.scorer(posterior, rng), posterior)

    def can_score(self, posterior: Posterior) -> bool:
        """Say whether `scorer` takes a posterior. If not, as after a fallback, expected improvement stands in.

        Args:
            posterior: The fitted model.

        Returns:
            True, unless a subclass needs a certain kind of model.
        """
        return True


def log_gain(score: Score, posterior: Posterior) -> Score:
    scores = score(np.vstack([posterior.incumbent_points()[:1], posterior.data.x]))
    unit = _NEGLIGIBLE * float(np.ptp(scores)) or 1e-12
    # The logarithm above the incumbent's score, and a straight line below it.
    return lambda x: np.log1p(np.maximum(gain := (score(x) - scores[0]) / unit, 0)) + np.minimum(gain, 0)


@dataclass(frozen=True)
class PosteriorMean(Acquisition):
    """The predicted value alone, as an acquisition function: pure exploitation."""

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        return lambda x: -posterior.predict(x)[0]


@dataclass(frozen=True)
class LowerConfidenceBound(Acquisition):
    """The confidence bound `mean - weight * std`, which is UCB for minimisation.

    Args:
        weight: The number of standard deviations; more explores more. "srinivas" grows with the number of values t, as
            sqrt(2 log(d t² π² / 6δ)) with δ = 0.1: Theorem 1 of Srinivas et al. (2010), with the dimension for the
            number of points as in their tests.

    Raises:
        InvalidValue: If `weight` is neither "srinivas" nor a number of at least 0.
    """

    weight: float | Literal["srinivas"] = 2.0

    def __post_init__(self) -> None:
        if self.weight != "srinivas":
            check_number('weight, unless it is "srinivas",', self.weight, low=0)

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        count, dim = posterior.data.x.shape
        scheduled = math.sqrt(2 * math.log(dim * (count * math.pi) ** 2 / 0.6))
        weight = scheduled if self.weight == "srinivas" else self.weight
        return score_of_moments(posterior, lambda mean, std: weight * std - mean)


@dataclass(frozen=True)
class ProbabilityOfImprovement(Acquisition):
    """The log probability of beating the best value.

    Args:
        margin: By how much, in model units: standard deviations of the warped values. At 0 it takes tiny steps.

    Raises:
        InvalidValue: If `margin` is negative.
    """

    margin: float = 0.0

    def __post_init__(self) -> None:
        check_number("margin", self.margin, low=0)

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        threshold = posterior.data.y[posterior.data.best] - self.margin
        return score_of_moments(posterior, lambda mean, std: special.log_ndtr((threshold - mean) / std))

    log_scorer = scorer


@dataclass(frozen=True)
class ExpectedImprovement(Acquisition):
    """The log expected improvement on the best value. With goals it is constrained, or in hypervolume."""

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        return posterior.improvement_score()

    log_scorer = scorer


@dataclass(frozen=True)
class AugmentedExpectedImprovement(Acquisition):
    """Log expected improvement under noise: a variant of the augmented one of Huang et al. (2006).

    The score is discounted where one more observation would say little beside the noise. The value to beat keeps its
    penalty for uncertainty, where they use that only to choose the incumbent.

    Args:
        risk_aversion: The value to beat is the least `mean + risk_aversion * std` over the evaluated points.

    Raises:
        InvalidValue: If `risk_aversion` is negative.
    """

    risk_aversion: float = 1.0

    def __post_init__(self) -> None:
        check_number("risk_aversion", self.risk_aversion, low=0)

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        return posterior.noisy_improvement_score(self.risk_aversion)

    log_scorer = scorer


@dataclass(frozen=True)
class ThompsonSampling(Acquisition):
    """Thompson sampling: the best point of one random sample path of the posterior."""

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        oracle = posterior.draw(1, rng)
        return lambda x: -oracle(x)[0]
