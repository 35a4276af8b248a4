"""Training runs that report a value at each step: their record, a forecast of their ends, and when to stop one."""

from fbmco.steps.curves import Curves
from fbmco.steps.forecast import Forecast

__all__ = ["Curves", "Forecast"]
