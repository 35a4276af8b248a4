"""Trials, where they live, and tables in and out."""

from fbmco.study.space_file import read_space
from fbmco.study.trial import Trial

__all__ = ["Trial", "read_space"]
