"""What the user knew before the study: guesses, and earlier studies."""

from fbmco.knowledge.knowledge import Knowledge
from fbmco.knowledge.source import Source

__all__ = ["Knowledge", "Source"]
