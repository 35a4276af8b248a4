"""Pictures of a study. Each function takes a `Result` or a `BOLoop`, and returns a matplotlib figure."""

from fbmco.plots.effects import importance, parameter_importance, partial_dependence
from fbmco.plots.matches import calibration
from fbmco.plots.model import held_out, posterior
from fbmco.plots.progress import convergence
from fbmco.plots.search import ellipses, schedule
from fbmco.plots.trade_offs import front
from fbmco.plots.training import curves

__all__ = [
    "calibration",
    "convergence",
    "curves",
    "ellipses",
    "front",
    "held_out",
    "importance",
    "parameter_importance",
    "partial_dependence",
    "posterior",
    "schedule",
]
