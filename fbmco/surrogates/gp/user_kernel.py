"""An adapter for any GPyTorch kernel in the built-in GP. Importing this loads torch."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import torch

from fbmco._utils.types import Array, Rng
from fbmco.errors import InvalidValue
from fbmco.surrogates.base import Oracles
from fbmco.surrogates.gp.kernels import Gram
from fbmco.surrogates.prior_support import allowed_ends, move_into_priors
from fbmco.surrogates.torch_tools import check_steady, tensor

# Under softplus these raw values give 3e-4 and 100, beyond any use on the unit cube.
_MIN_RAW, _MAX_RAW = -8.0, 100.0
_USUAL_START = math.log(2)  # what GPyTorch's raw start of 0 gives under softplus


class UserKernel:
    """A `Kernel` whose gradients come from autograd.

    `theta` is the module's raw parameters. One that must be positive but has no transform to see to that, as
    in BoTorch's kernels, is searched by its logarithm. `bounds` keep to the constraints and the priors' supports.
    """

    def __init__(self, module: gpytorch.kernels.Kernel, width: int) -> None:
        _check_width(module, width)
        check_steady(module)
        self._module = copy.deepcopy(module).double()
        learned = [(p, c) for _, p, c in self._module.named_parameters_and_constraints() if p.requires_grad]
        self._parameters = [parameter for parameter, _ in learned]
        ranges = [_raw_bounds(parameter, constraint) for parameter, constraint in learned]
        move_into_priors(self._module)
        for parameter, (low, high, _) in zip(self._parameters, ranges, strict=True):
            raw = parameter.detach().numpy().ravel()
            low[:] = allowed_ends(self._module, parameter, np.minimum(low, raw))
            high[:] = allowed_ends(self._module, parameter, np.maximum(high, raw))
        low, high, logarithmic = np.hstack([np.empty((3, 0)), *ranges])
        self._logarithmic = logarithmic.astype(bool)
        self.start = self._theta_of(self._raw())
        self.bounds = np.column_stack([self._theta_of(low), self._theta_of(high)])

    def embed(self, a: Array) -> Array:
        return a

    def gram(self, a: Array) -> Gram:
        def at(theta: Array) -> tuple[Array, Callable[[Array], Array]]:
            with torch.enable_grad():
                gram = self._at(theta)(tensor(a)).to_dense()
            return gram.detach().numpy(), lambda outer: self._gradient(gram, tensor(outer))

        return at

    def cross(self, theta: Array, a: Array, b: Array) -> Array:
        with torch.no_grad():
            return self._at(theta)(tensor(a), tensor(b)).to_dense().numpy()

    def diagonal(self, theta: Array, a: Array) -> Array:
        with torch.no_grad():
            return self._at(theta)(tensor(a), diag=True).numpy()

    def penalty(self, theta: Array) -> tuple[float, Array]:
        with torch.enable_grad():
            priors = self._at(theta).named_priors()
            total = -sum((prior.log_prob(get(owner)).sum() for _, owner, prior, get, _ in priors), tensor(0.0))
        return total.item(), self._gradient(total, tensor(1.0))

    def draw_prior(self, theta: Array, anchors: Callable[[], Array], count: int, rng: Rng) -> Oracles:
        """Draw exactly at the anchors and interpolate between them, which needs no spectrum."""
        points = anchors()
        values, vectors = np.linalg.eigh(self.cross(theta, points, points))
        kept = values > 1e-12 * values[-1]
        weights = rng.standard_normal((count, int(kept.sum()))) @ (vectors[:, kept] / np.sqrt(values[kept])).T
        return lambda a: weights @ self.cross(theta, points, a)

    def module_at(self, theta: Array) -> Any:
        return copy.deepcopy(self._at(theta))

    def _raw(self) -> Array:
        return np.concatenate([np.empty(0), *(parameter.detach().numpy().ravel() for parameter in self._parameters)])

    def _theta_of(self, raw: Array) -> Array:
        return np.log(raw, out=raw.copy(), where=self._logarithmic)

    def _at(self, theta: Array) -> Any:
        raw = np.exp(theta, out=theta.copy(), where=self._logarithmic)
        torch.nn.utils.vector_to_parameters(tensor(raw), self._parameters)
        return self._module

    def _gradient(self, output: torch.Tensor, outer: torch.Tensor) -> Array:
        if not output.requires_grad:
            return np.zeros(len(self.start))
        gradients = torch.autograd.grad(output, self._parameters, outer, materialize_grads=True)
        by_raw = np.concatenate([gradient.numpy().ravel() for gradient in gradients])
        return np.where(self._logarithmic, by_raw * self._raw(), by_raw)


def _check_width(module: gpytorch.kernels.Kernel, width: int) -> None:
    parts = [module, *module.sub_kernels()]
    if any(part.active_dims is not None for part in parts):
        return
    for columns in {getattr(part, "ard_num_dims", None) for part in parts} - {None, width}:
        raise InvalidValue(
            f"The kernel has ard_num_dims={columns}, but this space has {width} features. Use ard_num_dims={width}."
        )


def _raw_bounds(parameter: torch.Tensor, constraint: Any) -> Array:
    """Return the least and the greatest useful raw value of each element, and whether to search its logarithm, (3, n).

    Where the constraint is not enforced by a transform, elements that break it are moved inside.
    """
    size = parameter.numel()
    if constraint is None:
        return np.outer([-_MAX_RAW, _MAX_RAW, False], np.ones(size))
    lower, upper = (b.expand_as(parameter).numpy().ravel() for b in (constraint.lower_bound, constraint.upper_bound))
    if constraint.enforced:
        return np.array([np.where(np.isfinite(lower), _MIN_RAW, -_MAX_RAW), np.full(size, _MAX_RAW), np.zeros(size)])
    positive = lower >= 0
    low = np.where(lower == 0, np.minimum(math.exp(_MIN_RAW), upper / 100), lower)
    low = np.where(np.isfinite(low), low, np.minimum(upper, 0) - _MAX_RAW)
    high = np.where(np.isfinite(upper), upper, np.maximum(low, 0) + _MAX_RAW)
    raw = parameter.detach().numpy().ravel()
    inside = np.where((raw > lower) & (raw <= upper), raw, np.clip(_USUAL_START, low, high))
    parameter.data = tensor(inside).view_as(parameter)
    return np.array([low, high, positive])
