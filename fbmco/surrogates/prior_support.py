"""Keep a GPyTorch module's parameters within its priors' supports and constraints. Importing this loads torch.

GPyTorch starts every parameter at the same value whatever its prior, and its optimisers know nothing of a
prior's support. So a `UniformPrior` fails at the start, or as soon as a search leaves it.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import torch

from fbmco._utils.types import Array
from fbmco.errors import InvalidValue

_STARTS = (0.5, 0.25, 0.75, 0.1, 0.9, 0.01, 0.99)  # quantiles of a prior, tried in turn
_BISECTIONS = 30


def move_into_priors(module: Any) -> None:
    for name, owner, prior, get, put in module.named_priors():
        for share in _STARTS:
            if _allows(owner, prior, get):
                break
            # There may be no way to set the value, or a constraint may refuse it.
            with contextlib.suppress(NotImplementedError, RuntimeError, TypeError, ValueError):
                put(owner, prior.icdf(torch.full_like(get(owner).detach(), share)))
        if not _allows(owner, prior, get):
            raise InvalidValue(f"No value was found that both {name} and its constraint allow. Make them overlap.")


def allowed_ends(module: Any, parameter: torch.Tensor, ends: Array) -> Array:
    """Find how far each raw element of a parameter can move toward its end, with the others fixed."""
    elements = parameter.data.view(-1)
    reached = np.array(ends, dtype=float)

    def allowed(index: int, value: float) -> bool:
        elements[index] = value
        return all(_allows(owner, prior, get) for _, owner, prior, get, _ in module.named_priors())

    for index, start in enumerate(elements.tolist()):
        if not allowed(index, reached[index]):
            inside, outside = start, reached[index]
            for _ in range(_BISECTIONS):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if allowed(index, middle) else (inside, middle)
            reached[index] = inside
        elements[index] = start
    return reached


def _allows(owner: Any, prior: Any, get: Any) -> bool:
    with torch.no_grad():
        for _, parameter, constraint in owner.named_parameters_and_constraints():
            if constraint is not None and not constraint.check_raw(parameter):
                return False
        try:
            return bool(prior.log_prob(get(owner)).isfinite().all())
        except ValueError:  # torch's own check of the support
            return False
