"""Classic Bayesian optimisation: fit a surrogate, then maximise an acquisition."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from fbmco._utils.checks import check_kind
from fbmco._utils.types import Memory, Rng
from fbmco.acquisition import Acquisition, AugmentedExpectedImprovement, ExpectedImprovement, Maximizer, MultiStart
from fbmco.acquisition.botorch_adapter import NEEDS_A_GP, Adapter
from fbmco.errors import InvalidValue
from fbmco.problem import Goals
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.choosing import Chooser, Everywhere
from fbmco.strategies.failure_model import emptiest_point
from fbmco.strategies.history import History
from fbmco.surrogates import Forest, Posterior, Surrogate
from fbmco.surrogates.fitting import with_fallback


@dataclass(frozen=True)
class BayesianOptimization(Strategy):
    """Classic Bayesian optimisation: fit a surrogate, and evaluate the maximum of an acquisition function.

    A batch is chosen from one fit, each point given the earlier ones. The presets "gp" and "forest" are this class.

    Args:
        surrogate: The model. By default it is a `GP`, or a `Forest` for very many values or categories.
        acquisition: The acquisition function. By default it is expected improvement, augmented unless there is known to
            be no noise.
        maximizer: The optimiser of the acquisition function, by default `MultiStart()`.

    Raises:
        InvalidValue: If a part is of the wrong kind, or one of BoTorch's acquisition functions is given a forest.

    Examples:
        >>> import fbmco as fb
        >>> from fbmco.acquisition import LowerConfidenceBound
        >>> from fbmco.strategies import BayesianOptimization
        >>> from fbmco.surrogates import GP
        >>> strategy = BayesianOptimization(GP("matern32"), LowerConfidenceBound(3.0))
        >>> fb.minimize(lambda x: x[0] ** 2, [(-1, 2)], budget=5, strategy=strategy, seed=0).trials[-1].origin
        'gp'
    """

    surrogate: Surrogate | None = None
    acquisition: Acquisition | None = None
    maximizer: Maximizer = field(default_factory=MultiStart)

    def __post_init__(self) -> None:
        if self.surrogate is not None:
            check_kind("surrogate", self.surrogate, Surrogate, "fbmco.surrogates.GP()")
        if self.acquisition is not None:
            check_kind("acquisition", self.acquisition, Acquisition, "fbmco.acquisition.ExpectedImprovement()")
        check_kind("maximizer", self.maximizer, Maximizer, "fbmco.acquisition.MultiStart()")
        if isinstance(self.acquisition, Adapter) and isinstance(self.surrogate, Forest):
            raise InvalidValue(NEEDS_A_GP)

    def check_goals(self, goals: Goals) -> None:
        if isinstance(self.acquisition, Adapter):
            raise InvalidValue(
                f"{type(self.acquisition).__name__} takes one objective and no limits. Leave out acquisition=, or use "
                "ThompsonSampling()."
            )

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        if not history.informative:
            flat = history.done.sum() > 10  # by then a constant objective promises nothing more
            return Proposal(emptiest_point(history, rng), "exploration", expected_gain=0.0 if flat else None)
        chooser, region = Chooser(history, memory), Everywhere(history.space, self.maximizer)

        def maximize_acquisition(posterior: Posterior) -> Proposal:
            points = chooser.choose(posterior, self._acquisition(posterior), region, count, rng)
            points = points if len(points) else history.random_points(1, rng)
            new_memory = {"model": posterior.memory, **chooser.memory}
            return Proposal(points, "", new_memory, expected_gain=posterior.expected_gain_at(points[:1]))

        data = replace(history.data(memory.get("model")), is_for_batch=count > 1)
        if isinstance(self.acquisition, Adapter):  # BoTorch's need a plain model of the values
            data = replace(data, residuals=None)
        chosen, origin, trouble = with_fallback(self.surrogate, data, maximize_acquisition)
        return replace(chosen or Proposal(history.random_points(1, rng), ""), origin=origin, trouble=trouble)

    def _acquisition(self, posterior: Posterior) -> Acquisition:
        if self.acquisition is not None and self.acquisition.can_score(posterior):
            return self.acquisition
        return ExpectedImprovement() if posterior.data.noisy is False else AugmentedExpectedImprovement()
