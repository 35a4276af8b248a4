"""What the user wants of each metric, and how trials compare under that."""

from fbmco.problem.goal import Goal, Limit, Maximize, Minimize
from fbmco.problem.goals import Goals
from fbmco.problem.match import Match
from fbmco.problem.metric_table import MetricTable

__all__ = ["Goal", "Goals", "Limit", "Match", "Maximize", "MetricTable", "Minimize"]
