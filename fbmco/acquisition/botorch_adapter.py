"""BoTorch's acquisitions on our posteriors, through one adapter. Torch loads on first use."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbmco._utils.checks import check_count
from fbmco._utils.global_state import isolated_imports
from fbmco._utils.types import Array, Rng
from fbmco.acquisition.functions import Acquisition, log_gain
from fbmco.errors import InvalidValue
from fbmco.space import sample
from fbmco.surrogates import Posterior
from fbmco.surrogates.base import ForBoTorch, Score

_CANDIDATES = 512
_BATCH = 64  # BoTorch copies the model for each point of a batch, so large ones fill the memory
NEEDS_A_GP = "BoTorch's acquisitions need a Gaussian process. Use surrogate=GP() or BoTorchModel()."


class Adapter(Acquisition):
    """The base of acquisitions that a BoTorch acquisition function computes."""

    @abstractmethod
    def _function(self, model: Any, candidates: Any) -> Any: ...

    def can_score(self, posterior: Posterior) -> bool:
        return isinstance(posterior, ForBoTorch)

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        return self._score(posterior, rng)[0]

    def log_scorer(self, posterior: Posterior, rng: Rng) -> Score:
        score, is_logarithmic = self._score(posterior, rng)
        return score if is_logarithmic else log_gain(score, posterior)

    def _score(self, posterior: Posterior, rng: Rng) -> tuple[Score, bool]:
        if not isinstance(posterior, ForBoTorch):
            raise InvalidValue(NEEDS_A_GP)
        with isolated_imports():
            import torch
            from botorch.acquisition import OneShotAcquisitionFunction

            from fbmco.surrogates.torch_tools import isolated_torch_state

        space = posterior.data.space
        seed = int(rng.integers(2**31))
        evaluated = posterior.data.x[posterior.data.feasible]
        candidates = torch.tensor(posterior.inputs(np.vstack([evaluated, sample(space, _CANDIDATES, rng)])))
        best = candidates[int(posterior.predict(evaluated)[0].argmin())]
        with isolated_torch_state(seed):
            function = self._function(posterior.to_botorch(negate=True), candidates)
        one_shot = isinstance(function, OneShotAcquisitionFunction)

        def score(x: Array) -> Array:
            with isolated_torch_state(seed), torch.no_grad():
                batches = torch.tensor(posterior.inputs(x))[:, None].split(_BATCH)
                return torch.cat([_one_shot(function, b, best) if one_shot else function(b) for b in batches]).numpy()

        return score, getattr(function, "_log", False)


@dataclass(frozen=True)
class BoTorchAcquisition(Adapter):
    """Any BoTorch acquisition function. It needs a `GP` or a `BoTorchModel`, one objective and no outcome constraints.

    Args:
        build: A function `build(model, candidates)` that returns the acquisition function. The model is of the negated
            objective, as BoTorch maximises. `candidates` is a tensor of its inputs, shape (n, features): the evaluated
            points, then 512 random feasible ones.
    """

    build: Callable[[Any, Any], Any]

    def _function(self, model: Any, candidates: Any) -> Any:
        return self.build(model, candidates)


@dataclass(frozen=True)
class MaxValueEntropySearch(Adapter):
    """The information gained about the best value (Wang and Jegelka, 2017), by GIBBON's bound.

    It needs a `GP` or a `BoTorchModel`, one objective and no outcome constraints.

    Args:
        samples: The number of samples of the best value.

    Raises:
        InvalidValue: If `samples` is below 1.
    """

    samples: int = 16

    def __post_init__(self) -> None:
        check_count("samples", self.samples)

    def _function(self, model: Any, candidates: Any) -> Any:
        from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy

        return qLowerBoundMaxValueEntropy(model, candidates, num_mv_samples=self.samples)


@dataclass(frozen=True)
class PredictiveEntropySearch(Adapter):
    """The information gained about the best point (Hernández-Lobato et al., 2014).

    It needs a `GP` or a `BoTorchModel`, one objective and no outcome constraints.

    Args:
        samples: The number of samples of the best point.

    Raises:
        InvalidValue: If `samples` is below 1.
    """

    samples: int = 8

    def __post_init__(self) -> None:
        check_count("samples", self.samples)

    def _function(self, model: Any, candidates: Any) -> Any:
        import torch
        from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch

        draws = model.posterior(candidates).rsample(torch.Size([self.samples]))
        return qPredictiveEntropySearch(model, candidates[draws.argmax(dim=1).squeeze(-1)])


@dataclass(frozen=True)
class KnowledgeGradient(Adapter):
    """The best predicted value that is expected after one more observation (Frazier et al., 2009).

    It needs a `GP` or a `BoTorchModel`, one objective and no outcome constraints.

    Args:
        fantasies: The number of simulated outcomes of that observation.

    Raises:
        InvalidValue: If `fantasies` is below 1.
    """

    fantasies: int = 8

    def __post_init__(self) -> None:
        check_count("fantasies", self.fantasies)

    def _function(self, model: Any, candidates: Any) -> Any:
        from botorch.acquisition import qKnowledgeGradient

        return qKnowledgeGradient(model, num_fantasies=self.fantasies)


def _one_shot(function: Any, x: Any, best: Any) -> Any:
    """Score an acquisition that wants, beside each point, the answer to give after each fantasy.

    That answer is the point itself or the present best, whichever gains more (Scott et al., 2011).
    Both are feasible, which an answer found by gradients need not be.
    """
    import torch

    slots = function.get_augmented_q_batch_size(1)
    # Row 0 has x only as the point; row j also has it as the j-th answer.
    is_x = torch.eye(slots, dtype=torch.bool)
    is_x[:, 0] = True
    tried = function(torch.where(is_x[:, None, :, None], x, best).flatten(0, 1)).view(slots, -1)
    return function(torch.where((tried >= tried[0]).T[..., None], x, best))
