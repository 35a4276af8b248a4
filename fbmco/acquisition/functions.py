"""Acquisitions in closed form, and Thompson sampling. Higher scores are better."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

from scipy import special

from fbmco._utils.checks import check_number
from fbmco._utils.types import Rng
from fbmco.surrogates import Posterior
from fbmco.surrogates.base import Score, score_of_moments


class Acquisition(ABC):
    """An acquisition function: a score of how much a point is worth evaluating."""

    @abstractmethod
    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        """Return the score under this posterior. Anything random is drawn now, so that it can be maximised."""

    def can_score(self, posterior: Posterior) -> bool:
        """Whether `scorer` takes this posterior. If not, as after a fallback, expected improvement stands in."""
        return True


@dataclass(frozen=True)
class PosteriorMean(Acquisition):
    """The predicted value alone: no exploration."""

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        return lambda x: -posterior.predict(x)[0]


@dataclass(frozen=True)
class LowerConfidenceBound(Acquisition):
    """The mean less `weight` standard deviations.

    `weight="srinivas"` grows with the number of values t, as sqrt(2 log(d t² π² / 6δ)) with δ = 0.1:
    Theorem 1 of Srinivas et al. (2010), with the dimension for the number of points as in their tests.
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
    """The log probability of beating the best value by `margin` standard deviations of the values."""

    margin: float = 0.0

    def __post_init__(self) -> None:
        check_number("margin", self.margin, low=0)

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        threshold = posterior.data.y[posterior.data.best] - self.margin
        return score_of_moments(posterior, lambda mean, std: special.log_ndtr((threshold - mean) / std))


@dataclass(frozen=True)
class ExpectedImprovement(Acquisition):
    """The log expected improvement on the best value. With goals it is constrained, or in hypervolume."""

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        return posterior.improvement_score()


@dataclass(frozen=True)
class AugmentedExpectedImprovement(Acquisition):
    """Log expected improvement under noise (Huang et al., 2006).

    The value to beat is the least `mean + risk_aversion * std` over the evaluated points. The score
    is discounted where one more observation would say little beside the noise.
    """

    risk_aversion: float = 1.0

    def __post_init__(self) -> None:
        check_number("risk_aversion", self.risk_aversion, low=0)

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        return posterior.noisy_improvement_score(self.risk_aversion)


@dataclass(frozen=True)
class ThompsonSampling(Acquisition):
    """The value under one sample path of the posterior."""

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        oracle = posterior.draw(1, rng)
        return lambda x: -oracle(x)[0]
