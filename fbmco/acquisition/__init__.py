"""Scores that say which point to evaluate next, and the searches that maximise them."""

from fbmco.acquisition.adapter import (
    BoTorchAcquisition,
    KnowledgeGradient,
    MaxValueEntropySearch,
    PredictiveEntropySearch,
)
from fbmco.acquisition.maximizers import Direct, Maximizer, MultiStart, RandomSearch
from fbmco.acquisition.scores import (
    Acquisition,
    AugmentedExpectedImprovement,
    ExpectedImprovement,
    LowerConfidenceBound,
    PosteriorMean,
    ProbabilityOfImprovement,
    ThompsonSampling,
)

__all__ = [
    "Acquisition",
    "AugmentedExpectedImprovement",
    "BoTorchAcquisition",
    "Direct",
    "ExpectedImprovement",
    "KnowledgeGradient",
    "LowerConfidenceBound",
    "MaxValueEntropySearch",
    "Maximizer",
    "MultiStart",
    "PosteriorMean",
    "PredictiveEntropySearch",
    "ProbabilityOfImprovement",
    "RandomSearch",
    "ThompsonSampling",
]
