"""Optimise expensive black-box functions in few evaluations."""

from fbmco._utils.global_state import isolated_imports as _isolated_imports

with _isolated_imports():
    from fbmco import study as study
    from fbmco.errors import FallbackWarning, FbmcoError, NoEffectWarning, SpaceExhausted
    from fbmco.evaluation.running_trial import RunningTrial, current_trial
    from fbmco.expectation import minimize_expectation
    from fbmco.integration.integrate import integrate
    from fbmco.integration.stacked import stackmc
    from fbmco.loop.from_table import from_table
    from fbmco.loop.loop import BOLoop
    from fbmco.loop.minimize import maximize, minimize, optimize
    from fbmco.loop.renaming import Renamed
    from fbmco.loop.replication import Replicate
    from fbmco.loop.stopping import AcquisitionBelow, Stagnation, Target, WallTime
    from fbmco.problem import Cost, Limit, Match, Maximize, Minimize, Observation, Steps
    from fbmco.results.result import Result
    from fbmco.space import Candidates, Categorical, Fidelity, Integer, Linear, Real, Space, Uncertain
    from fbmco.trial import Trial

__version__ = "0.1.0"

__all__ = [
    "AcquisitionBelow",
    "BOLoop",
    "Candidates",
    "Categorical",
    "Cost",
    "FallbackWarning",
    "FbmcoError",
    "Fidelity",
    "Integer",
    "Limit",
    "Linear",
    "Match",
    "Maximize",
    "Minimize",
    "NoEffectWarning",
    "Observation",
    "Real",
    "Renamed",
    "Replicate",
    "Result",
    "RunningTrial",
    "Space",
    "SpaceExhausted",
    "Stagnation",
    "Steps",
    "Target",
    "Trial",
    "Uncertain",
    "WallTime",
    "current_trial",
    "from_table",
    "integrate",
    "maximize",
    "minimize",
    "minimize_expectation",
    "optimize",
    "stackmc",
]
