"""The statement of an optimisation problem, and how trials compare under it."""

from fbmco.problem.calibration import Match
from fbmco.problem.cost import SECONDS, Cost
from fbmco.problem.goal_types import Goal, Limit, Maximize, Minimize
from fbmco.problem.goals import VALUE, Direction, Goals
from fbmco.problem.metric_table import MetricTable
from fbmco.problem.observation import Observation
from fbmco.problem.problem import Problem, Source
from fbmco.problem.steps import LearningCurve, Steps

__all__ = [
    "SECONDS",
    "VALUE",
    "Cost",
    "Direction",
    "Goal",
    "Goals",
    "LearningCurve",
    "Limit",
    "Match",
    "Maximize",
    "MetricTable",
    "Minimize",
    "Observation",
    "Problem",
    "Source",
    "Steps",
]
