"""The files that define a study: the space file, lists of candidates and tables of descriptors."""

from fbmco.study.candidate_files import read_candidates, read_descriptors
from fbmco.study.space_file import read_space, space_as_toml

__all__ = ["read_candidates", "read_descriptors", "read_space", "space_as_toml"]
