"""Pictures of a study. Each function takes a `Result` or a `BOLoop`, and returns a matplotlib figure."""

from fbmco.plots.effects import importance, parameter_importance, partial_dependence, surface
from fbmco.plots.matches import calibration
from fbmco.plots.model import held_out, posterior
from fbmco.plots.progress import convergence
from fbmco.plots.raw import parallel_coordinates, slices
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
    "parallel_coordinates",
    "parameter_importance",
    "partial_dependence",
    "posterior",
    "schedule",
    "slices",
    "surface",
]
