"""Classic Bayesian optimisation: fit a surrogate, then maximise an acquisition."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from fbmco._utils.checks import check_kind
from fbmco._utils.types import Array, Memory, Rng
from fbmco.acquisition import (
    Acquisition,
    AugmentedExpectedImprovement,
    ExpectedImprovement,
    Maximizer,
    MultiStart,
)
from fbmco.acquisition.botorch_adapter import Adapter
from fbmco.acquisition.functions import Score, improvement
from fbmco.acquisition.maximizers import with_more
from fbmco.errors import InvalidValue
from fbmco.problem import Goals
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.failure_model import FailureModel, emptiest_point
from fbmco.strategies.history import History
from fbmco.surrogates import Forest, Posterior, Surrogate
from fbmco.surrogates.base import ForBoTorch
from fbmco.surrogates.fitting import with_fallback
from fbmco.surrogates.multi_output import MultiOutputPosterior
from fbmco.surrogates.normal import log_expected_improvement
from fbmco.surrogates.solvers import solved_points


@dataclass(frozen=True)
class BayesianOptimization(Strategy):
    """One point at a time, each the maximum of the acquisition given the pending ones.

    By default the surrogate is chosen from the space, and the acquisition is expected improvement,
    augmented unless there is known to be no noise.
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
            raise InvalidValue("BoTorch's acquisitions need a Gaussian process. Use surrogate=GP() or BoTorchModel().")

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
        screen = FailureModel(history, memory)

        def choose(posterior: Posterior) -> Proposal:
            hints = leaders(posterior)
            informed = posterior.believing(history.unsettled_near(hints[0], most=256))
            score = screen.guard(_with_prior(self._acquisition(posterior).scorer(informed, rng), history.prior))
            found = self.maximizer.search(score, history.space, hints, rng)
            # A sum of squares has many valleys, and the best trial's may be too narrow for any candidate to be in it.
            starts = [found[0][found[1].argmax()], *hints[: int(history.residuals is not None)]]
            solved = np.vstack([solved_points(informed, start) for start in starts])
            point = screen.best(*with_more(found, solved, score, history.space), rng)
            remembered = {"model": posterior.memory, **screen.memory}
            return Proposal(point, "", remembered, expected_gain=expected_gain(posterior, point))

        data = history.data(memory.get("model"))
        if isinstance(self.acquisition, Adapter):  # BoTorch's need a plain model of the values
            data = replace(data, residuals=None)
        chosen, origin, trouble = with_fallback(self.surrogate, data, choose)
        return replace(chosen or Proposal(history.random_points(1, rng), ""), origin=origin, trouble=trouble)

    def _acquisition(self, posterior: Posterior) -> Acquisition:
        unfit = isinstance(self.acquisition, Adapter) and not isinstance(posterior, ForBoTorch)
        if self.acquisition is not None and not unfit:
            return self.acquisition
        return ExpectedImprovement() if posterior.data.noisy is False else AugmentedExpectedImprovement()


def _with_prior(score: Score, prior: Score | None) -> Score:
    return score if prior is None else lambda x: score(x) + prior(x)


def leaders(posterior: Posterior) -> Array:
    """The best few evaluated points, the very best several times over."""
    data = posterior.data
    if isinstance(posterior, MultiOutputPosterior):
        return data.x[posterior.leaders]
    values = data.y if data.noisy is False else posterior.predict(data.x)[0]
    order = np.lexsort((values, ~data.feasible))
    return data.x[np.r_[order[0], order[0], order[:4]]]


def expected_gain(posterior: Posterior, point: Array) -> float | None:
    """The expected improvement at a point, in the objective's units. None if there is no one value to beat."""
    if isinstance(posterior, MultiOutputPosterior):
        if posterior.table.objectives != 1 or not len(posterior.front):
            return None
        best = posterior.data.y[[posterior.data.best]]
        inverse = posterior.parts[0].warp.inverse
        return float((inverse(best) - inverse(best - np.exp(improvement(posterior)(point))))[0])
    mean, variance = posterior.predict(np.vstack([point, leaders(posterior)[:1]]))
    best = mean[1:]
    gain = np.exp(log_expected_improvement(mean[1:] - mean[:1], np.sqrt(variance[:1])))
    return float((posterior.warp.inverse(best) - posterior.warp.inverse(best - gain))[0])
