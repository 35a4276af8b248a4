"""The goals that a metric can have."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from fbmco._utils.checks import check_number, is_number
from fbmco._utils.types import Memory
from fbmco.errors import InvalidValue

_OF_UNCERTAINTY = ("probability", "quantile", "worst")


@dataclass(frozen=True, kw_only=True, repr=False)
class Goal:
    """A goal for a metric. `lower` and `upper` are outcome constraints: a feasible trial lies within them."""

    lower: float | None = None
    upper: float | None = None
    probability: float | None = field(default=None, init=False)
    quantile: float | None = field(default=None, init=False)
    worst: float | None = field(default=None, init=False)
    _verbs: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *bounds: Any, **_: Any) -> Self:
        if bounds and cls in (Minimize, Maximize, Limit):
            raise InvalidValue(f"Say which side the limit is on, as in {cls.__name__}(lower={bounds[0]!r}) or upper=.")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for side in ("lower", "upper"):
            if (bound := getattr(self, side)) is not None:
                bound = float(bound) if isinstance(bound, bool) else bound
                check_number(side, bound)
                object.__setattr__(self, side, float(bound))
        if self.bounds[0] > self.bounds[1]:
            raise InvalidValue(f"{self!r} can never hold, as lower is above upper. Swap them.")
        for name in _OF_UNCERTAINTY:
            if (share := getattr(self, name)) is not None:
                if not (is_number(share) and 0 < share < 1):
                    raise InvalidValue(f"{name} must lie between 0 and 1, as 0.9 does, but is {share!r}.")
                object.__setattr__(self, name, float(share))
        if self.quantile and self.worst:
            raise InvalidValue(f"{self!r} has two statistics. Keep quantile= or worst=.")
        if self.probability and not self.is_limited:
            raise InvalidValue(f"{self!r} has no limit to hold with that probability. Add one, or use quantile=.")

    @property
    def is_of_uncertainty(self) -> bool:
        """Whether it has a setting that means nothing unless something is uncertain."""
        return any(getattr(self, name) for name in _OF_UNCERTAINTY)

    @property
    def required_probability(self) -> float:
        """The probability with which its limits must hold, where something is uncertain."""
        return self.probability or 0.95

    @property
    def bounds(self) -> tuple[float, float]:
        """`(lower, upper)`, with an infinity for an open side."""
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    @property
    def is_limited(self) -> bool:
        """Whether the goal has an outcome constraint."""
        return self.lower is not None or self.upper is not None

    @property
    def sign(self) -> float:
        """The factor that turns the metric into one for which lower is better, or safer."""
        return 1.0

    def in_words(self) -> str:
        """Describe the goal for a reader.

        Returns:
            A phrase such as "minimize, at most 40".
        """
        sides = {"at least": self.lower, "at most": self.upper}
        statistic = f" the {self.quantile:g} quantile" if self.quantile else ""
        statistic += f" the mean of the worst {100 * self.worst:g}%" if self.worst else ""
        limits = [f"{side} {bound:.15g}" for side, bound in sides.items() if bound is not None]
        chance = f" with probability {self.probability:.15g}" if self.probability else ""
        return ", ".join([*(verb + statistic for verb in self._verbs), *limits]) + chance

    def arguments(self) -> Memory:
        """Serialise the goal.

        Returns:
            The arguments that make it again, as JSON data.
        """
        return {name: value for name, value in vars(self).items() if value or name not in _OF_UNCERTAINTY}

    def __repr__(self) -> str:
        given = ", ".join(f"{side}={bound:.15g}" for side, bound in vars(self).items() if bound is not None)
        return f"{type(self).__name__}({given})"


@dataclass(frozen=True, kw_only=True, repr=False)
class _Objective(Goal):
    probability: float | None = None
    quantile: float | None = None
    worst: float | None = None


class Minimize(_Objective):
    """The goal of a metric that is an objective to minimise.

    Args:
        lower: An outcome constraint on the same metric: a feasible trial has at least this.
        upper: Likewise, at most this.
        probability: Under uncertainty, the chance with which those must hold, as in `Limit`.
        quantile: There, the quantile of the metric that counts, in place of its mean.
        worst: Or the share of the worst outcomes whose mean counts: the conditional value at risk (CVaR).

    Raises:
        InvalidValue: If a bound is not finite or not given by keyword, or `lower` is above `upper`.
    """

    _verbs = ("minimize",)


class Maximize(_Objective):
    """The goal of a metric that is an objective to maximise.

    Args:
        lower: An outcome constraint on the same metric: a feasible trial has at least this.
        upper: Likewise, at most this.
        probability: Under uncertainty, the chance with which those must hold, as in `Limit`.
        quantile: There, the quantile of the metric that counts, in place of its mean.
        worst: Or the share of the worst outcomes whose mean counts: the conditional value at risk (CVaR).

    Raises:
        InvalidValue: If a bound is not finite or not given by keyword, or `lower` is above `upper`.
    """

    _verbs = ("maximize",)

    @property
    def sign(self) -> float:
        return -1.0


@dataclass(frozen=True, kw_only=True, repr=False)
class Limit(Goal):
    """An outcome (black-box) constraint: a metric that only has to lie within bounds, ends included.

    For a binary constraint, return a bool and use `Limit(lower=1)`. A rule that can be checked before evaluating
    belongs among the constraints of the `Space`.

    Args:
        lower: The least feasible value, in the metric's units.
        upper: The greatest.
        probability: Where something is `Uncertain` or has a `scatter`, the chance with which it must hold. By default
            that is 0.95. A trial that fails counts as breaking it.

    Raises:
        InvalidValue: If there is no bound, one is not finite or not given by keyword, or `lower` is above `upper`.

    Examples:
        >>> import fbmco as fb
        >>> loop = fb.BOLoop([(0, 1)], goals={"yield": fb.Maximize(), "purity": fb.Limit(lower=0.95)})
        >>> loop.tell(loop.ask(), {"yield": 71, "purity": 0.9}).feasible
        False
    """

    probability: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.is_limited:
            raise InvalidValue("A Limit needs lower=, upper= or both, as in Limit(lower=0.95).")

    @property
    def sign(self) -> float:
        return -1.0 if self.upper is None else 1.0
