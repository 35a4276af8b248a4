"""The settings of the default strategy's models, each with its reason."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """Prior lengthscales are in units of sqrt(d)."""

    # Choices beside numbers, where one choice often has a plateau
    plateau_resolution: float = 0.3  # of the first trials' median height; the warp magnifies no smaller difference
    fine_levels: int = 16  # an ordered parameter with more values than this counts as a number

    # The global model
    max_training_points: int = 240  # that a GP is fitted to, which bounds the time of an ask
    with_trends: bool = True  # main effects carry what a trial showed about one value to all other combinations
    always_nugget: bool = True  # exact values get a nugget too, for the roughness that no model could follow
    number_lengthscale: float = 0.33  # a loss has an optimum to curve around
    choice_lengthscale: float = 1.5  # longer, as two choices are as far apart as the ends of a range
    constraint_lengthscale: float = 0.5  # longer, as constraints and residuals are nearly linear
    residual_variance: float = 0.25  # variance adds to an expected sum of squares, so all of it stifles exploration
    smooth_lengthscale: float = 1.0  # of the RBF model that competes for predictions; it is meant for planes and bowls
    smooth_penalty: float = 4.0  # in nats, against that model: it is overconfident where it is wrong
    smooth_overconfidence: float = 3.0  # its errors are about this much larger than it says

    # The local model
    local_lengthscale: float = 0.12  # short, as the neighbours are scaled to fill the cube
    rotation_std: float = 2.0  # the prior on the kernel's rotation, over sqrt(d) so that it suits any dimension
    warp_selection_every: int = 4  # fits; in between only the winning warp is refitted, which halves the time


DEFAULTS = ModelSettings()
