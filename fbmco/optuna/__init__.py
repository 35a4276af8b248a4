"""An Optuna sampler and pruner, and conversion of studies in both directions."""

from fbmco._utils.global_state import optional_import as _optional_import

_optional_import("optuna", "optuna")

from fbmco.optuna.exporting import to_optuna  # noqa: E402
from fbmco.optuna.importing import from_optuna  # noqa: E402
from fbmco.optuna.pruner import Pruner  # noqa: E402
from fbmco.optuna.sampler import Sampler  # noqa: E402

__all__ = ["Pruner", "Sampler", "from_optuna", "to_optuna"]
