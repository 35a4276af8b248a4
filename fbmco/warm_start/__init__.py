"""What the user knew before the study: guesses, and earlier studies."""

from fbmco.warm_start.transfer_learning import Source
from fbmco.warm_start.warm_start import WarmStart

__all__ = ["Source", "WarmStart"]
