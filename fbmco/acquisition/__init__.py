"""Acquisition functions, and their maximisers."""

from fbmco.acquisition.botorch_adapter import (
    BoTorchAcquisition,
    KnowledgeGradient,
    MaxValueEntropySearch,
    PredictiveEntropySearch,
)
from fbmco.acquisition.functions import (
    Acquisition,
    AugmentedExpectedImprovement,
    ExpectedImprovement,
    LowerConfidenceBound,
    PosteriorMean,
    ProbabilityOfImprovement,
    ThompsonSampling,
)
from fbmco.acquisition.maximizers import Direct, Maximizer, MultiStart, RandomSearch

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
