"""Pictures of a study. Each function takes a `Result` or a `BOLoop`, and returns a matplotlib figure."""

from fbmco.plots.effects import importance, parameter_importance, partial_dependence, surface
from fbmco.plots.learning_curves import curves
from fbmco.plots.model_checks import held_out, posterior
from fbmco.plots.observations import parallel_coordinates, slices
from fbmco.plots.pareto import front
from fbmco.plots.progress import convergence
from fbmco.plots.residuals import calibration
from fbmco.plots.search_distribution import ellipses, schedule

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
