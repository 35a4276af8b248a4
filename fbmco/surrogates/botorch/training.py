"""Build a BoTorch model, and fit it by the marginal likelihood or the ELBO."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood, VariationalELBO
from gpytorch.models import ApproximateGP, ExactGP

from fbmco.errors import InvalidValue
from fbmco.surrogates.base import Data
from fbmco.surrogates.features import features
from fbmco.surrogates.prior_support import allowed_ends, move_into_priors
from fbmco.surrogates.torch_tools import check_steady, isolated_torch_state, tensor

Build = Callable[[Any, Any], Any] | None
_ITERATIONS = 150  # exact GPs converge long before; a variational one would creep on for thousands
_MIN_NOISE = 1e-6  # GPyTorch's own floor on a fixed noise variance


def train(build: Build, data: Data, like: Any = None) -> Any:
    """Fit a model to data in model units. With `like`, keep that model's hyperparameters."""
    with isolated_torch_state(len(data)), torch.enable_grad():
        warnings.simplefilter("ignore", BotorchWarning)  # about scaling, which is ours, and the optimiser's stops
        warnings.filterwarnings("ignore", "Converting a tensor with requires_grad")  # relevance pursuit does so
        model = _build_model(build, data)
        if like is not None:
            _copy_hyperparameters(like, model)
        if model.training and any(parameter.requires_grad for parameter in model.parameters()):
            likelihood = _likelihood(model, len(data))
            move_into_priors(likelihood)
            fit_gpytorch_mll(likelihood, **({"optimizer": _optimize} if _takes_an_optimizer(model) else {}))
    return model.eval()


def latent_gp(model: Any) -> Any:
    """Return the GPyTorch model inside BoTorch's wrapper for variational ones, or else the model itself."""
    inner = getattr(model, "model", None)
    return inner if isinstance(inner, ApproximateGP) else model


def _build_model(build: Build, data: Data) -> Any:
    x = tensor(features(data.space, data.x))
    y = tensor(data.y[:, None])
    if build is None:
        known = not np.isnan(data.stderr).any()
        return SingleTaskGP(x, y, tensor(np.maximum(data.stderr[:, None] ** 2, _MIN_NOISE)) if known else None)
    try:
        model = build(x, y)
    except Exception as error:
        # It is the user's mistake, which a fallback to another model would only hide.
        raise InvalidValue(f"build(x, y) raised {error!r} for x of shape {tuple(x.shape)}.") from error
    if not (isinstance(model, torch.nn.Module) and hasattr(model, "posterior")):
        raise InvalidValue(
            f"build(x, y) must return a BoTorch model, but returned a {type(model).__name__}. A GPyTorch model "
            "becomes one by also deriving from botorch.models.gpytorch.GPyTorchModel, with _num_outputs = 1."
        )
    if getattr(model, "num_outputs", 1) != 1:
        raise InvalidValue(f"build(x, y) must return a model with one output, not {model.num_outputs}.")
    if model.training and getattr(model, "_is_fully_bayesian", False):
        raise InvalidValue("A fully Bayesian model has no likelihood to maximise. Fit it inside build(x, y).")
    check_steady(model)
    for part in model.modules():
        # A robust model expects a fifth of the points to be outliers, rounds that down, and takes its logarithm.
        if getattr(part, "prior_mean_of_support", None) == 0:
            part.prior_mean_of_support = len(data) / 5
    return model.double()


def _likelihood(model: Any, count: int) -> gpytorch.mlls.MarginalLogLikelihood:
    gp = latent_gp(model)
    if isinstance(gp, ApproximateGP):
        return VariationalELBO(model.likelihood, gp, num_data=count)
    if isinstance(model, ModelListGP):
        return SumMarginalLogLikelihood(model.likelihood, model)
    if isinstance(model, ExactGP):
        return ExactMarginalLogLikelihood(model.likelihood, model)
    raise InvalidValue(
        f"A {type(model).__name__} is neither an exact nor a variational GP. Fit it inside build(x, y), and return "
        "model.eval()."
    )


def _optimize(likelihood: Any, **options: Any) -> Any:
    """Run L-BFGS-B within the priors' supports. A model's `custom_fit` may call this often, with other parameters."""
    with warnings.catch_warnings():
        # BoTorch would start again after any warning, but a search that stops early has still improved on its start.
        warnings.simplefilter("ignore")
        ours = {"options": {"maxiter": _ITERATIONS}, "bounds": _within_priors(likelihood)}
        return fit_gpytorch_mll_scipy(likelihood, **ours | options)


def _takes_an_optimizer(model: Any) -> bool:
    """`fit_gpytorch_mll` passes its arguments on to a model's `custom_fit`, which need not have this one."""
    fits = [inspect.getfullargspec(part.custom_fit) for part in model.modules() if hasattr(part, "custom_fit")]
    return all(fit.varkw or "optimizer" in fit.args + fit.kwonlyargs for fit in fits)


def _within_priors(likelihood: Any) -> dict[str, Any]:
    """Return bounds, by name, on the raw parameters of each part that has a prior with a bounded support."""
    bounds = {}
    for path, part in likelihood.named_modules():
        if any(hasattr(child, "high") for child in part.children()):
            for name, parameter in part.named_parameters(prefix=path, recurse=False):
                ends = (allowed_ends(part, parameter, np.full(parameter.numel(), end)) for end in (-100.0, 100.0))
                bounds[name] = tuple(tensor(end).view_as(parameter) for end in ends)
    return bounds


def _copy_hyperparameters(source: Any, model: Any) -> None:
    """Copy and freeze the hyperparameters, which leaves only a variational distribution or outliers to be fitted."""
    fitted = dict(source.named_parameters())
    for name, parameter in model.named_parameters():
        is_of_the_data = "variational" in name or not parameter.numel()  # outliers' variances start empty
        if not is_of_the_data and name in fitted and fitted[name].shape == parameter.shape:
            parameter.requires_grad_(False).copy_(fitted[name].detach())
