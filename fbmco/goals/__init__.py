"""What the user wants of each metric, and how trials compare under that."""

from fbmco.goals.goals import Goals
from fbmco.goals.kinds import Goal, Limit, Maximize, Minimize
from fbmco.goals.match import Match
from fbmco.goals.table import MetricTable

__all__ = ["Goal", "Goals", "Limit", "Match", "Maximize", "MetricTable", "Minimize"]
