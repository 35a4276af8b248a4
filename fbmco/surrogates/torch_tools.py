"""Helpers that use torch and leave its global state unchanged. Importing this loads it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from linear_operator.utils.warnings import NumericalWarning

from fbmco._utils.global_state import isolated_imports
from fbmco.errors import InvalidValue


def tensor(values: Any) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64)


@contextmanager
def isolated_torch_state(seed: int) -> Iterator[None]:
    """Seed torch's global generator temporarily, and silence GPyTorch's jitter warnings."""
    with isolated_imports(), warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore", NumericalWarning)
        torch.default_generator.manual_seed(seed)
        yield


def check_steady(module: torch.nn.Module) -> None:
    """Refuse a kernel that moves its grid to suit each call, so that a prediction depends on the other points."""
    if any(getattr(part, "grid_is_dynamic", False) for part in module.modules()):
        raise InvalidValue("A GridInterpolationKernel needs a fixed grid. Give it grid_bounds=[(0, 1)] * num_dims.")
