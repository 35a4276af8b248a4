"""The settings of the default strategy, each with its reason. An ablation is a `dataclasses.replace`."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fbmco.strategies.history import History
from fbmco.surrogates.gp.default_settings import ModelSettings


@dataclass(frozen=True, kw_only=True)
class AutoSettings(ModelSettings):
    """Lengths are in the unit cube."""

    # Schedule
    design_size: int = 5  # from then on the model's proposals beat more of a design, in any dimension
    takes_local_steps: bool = True  # the global model is too coarse for the last digits
    warm_up: int = 5  # results for each parameter in which only the global model proposes, to find a good basin
    composite_warm_up: int = 3  # shorter, as a vector of residuals says more than one value does
    first_local_share: float = 0.2  # of the proposals after the warm-up; small, as the basin may be the wrong one
    local_share_growth: float = 0.1  # for each further result per parameter
    last_local_share: float = 0.85  # below 1, so that the global search never ends
    incumbent_share: float = 0.3  # for an incumbent that a restart left behind, or that noise leaves uncertain

    # Exploration
    exploration_weight: float = 1.0  # scales every inflation of the posterior standard deviation
    pruning_exploration: float = 3.0  # where poor trials are pruned, a risky one costs little

    # Choices beside numbers, where one choice often has a plateau on which a search could spend all its trials
    interior_weight: float = 0.5  # of a prior against corners, where the variance under an untried choice is greatest

    # The trust region
    radius_factor: float = 0.8  # below 1, so that failures crowd the centre and the radius shrinks
    radius_growth: float = 3.0  # for a second success in a row at the edge; squared for a third, and so on
    min_radius: float = 1e-6  # below this, differences in value are rounding
    min_step: float = 0.1  # in radii, where no gain is predicted: a shorter step would show nothing
    fictitious_samples: int = 1000  # behind each update of its shape; they cost one prediction
    sample_radius: float = 2.0  # in radii; further out, curvature stands out from the slope
    elite_share: float = 0.15  # a fictitious sample's weight falls by e over this share of the ranks
    shape_rate: float = 0.3  # how far the shape moves in one update; a faster rate chases the model's errors

    # Batches
    success_share: float = 0.5  # of the trials in flight, at least, that are local after a local one has succeeded
    batch_neighbours: float = (
        2.7  # times the root of their number; so many more lie in the region, or it would collapse
    )
    local_spacing: float = 0.1  # in radii; closer trials would tell the same thing
    max_reshapes: int = 8  # updates of the shape from one fit; more would chase its errors

    # Restarts
    restarts: bool = True  # or a long study spends itself on the first basin
    min_trials: int = 6  # for each parameter, before a restart, so that each basin gets a fair try
    min_trials_in_best_basin: int = 20  # more for the best basin so far, whose last digits are the answer's
    patience: int = 12  # trials for each parameter without a gain, which show that a search is stuck
    same_basin: float = 0.01  # trials this close are in one basin
    converged: float = 2e-4  # with trials this close to the best one, local refinement can do the rest
    exclusion_radius: float = 0.05  # around an abandoned optimum; it doubles whenever the search returns there
    max_basins: int = 32  # bounds the cost of excluding them

    def for_history(self, history: History) -> AutoSettings:
        """Shorten the waits for a composite objective, whose model reaches the bottom of a basin much sooner."""
        if history.residuals is None:
            return self
        return replace(self, warm_up=self.composite_warm_up, min_trials_in_best_basin=self.min_trials)


DEFAULTS = AutoSettings()
