"""fbmco's default as an Optuna sampler: `optuna.create_study(sampler=fbmco.optuna.Sampler())`."""

from fbmco._manners import optional_import as _optional_import

_optional_import("optuna", "optuna")

from fbmco.optuna.sampler import Sampler  # noqa: E402

__all__ = ["Sampler"]
