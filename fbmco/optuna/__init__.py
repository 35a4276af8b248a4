"""fbmco's default and its rule for stopping early, as `optuna.create_study(sampler=Sampler(), pruner=Pruner())`."""

from fbmco._manners import optional_import as _optional_import

_optional_import("optuna", "optuna")

from fbmco.optuna.pruner import Pruner  # noqa: E402
from fbmco.optuna.sampler import Sampler  # noqa: E402

__all__ = ["Pruner", "Sampler"]
