"""Trials, and where they live."""

from fbmco.study.trial import Trial

__all__ = ["Trial"]
