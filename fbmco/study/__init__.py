"""Trials, where they live, and tables in and out."""

from fbmco.study.space_file import read_space, space_as_toml
from fbmco.study.tables.lists import read_candidates, read_descriptors
from fbmco.study.trial import Trial

__all__ = ["Trial", "read_candidates", "read_descriptors", "read_space", "space_as_toml"]
