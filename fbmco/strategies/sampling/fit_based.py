"""Fit-based immediate sampling (Wolpert and Rajnarayan, 2007, §6)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from fbmco._utils.checks import check_count, check_kind, check_option
from fbmco._utils.types import Array, Memory, Rng
from fbmco.acquisition import Acquisition
from fbmco.mco import AcquisitionTarget, Elite, Masked, Mixture, fit_mixture
from fbmco.mco.annealing import natural_beta
from fbmco.mco.fitting import smoothed
from fbmco.mco.importance_sample import Factual
from fbmco.mco.targets import Fictitious, Target
from fbmco.mco.truncated_mixture import uniform_like
from fbmco.mco.validation import stacking_weights
from fbmco.mco.weights import clipped, effective_size, normalized
from fbmco.problem import Goals
from fbmco.provenance import GenerationRecord
from fbmco.strategies.auto.schedule import local_share, phase
from fbmco.strategies.auto.settings import DEFAULTS
from fbmco.strategies.auto.trust_region import propose_locally, suits_trust_region
from fbmco.strategies.base import Proposal
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.choosing import Chooser
from fbmco.strategies.failure_model import MIN_DISTANCE, nearest_distances
from fbmco.strategies.history import History
from fbmco.strategies.sampling.base import Fit, SamplingStrategy
from fbmco.strategies.sampling.generations import Generations, masked_to_plain, own_log_densities
from fbmco.surrogates import GP, Data, Posterior, Surrogate
from fbmco.surrogates.fitting import choose_surrogate, with_fallback
from fbmco.surrogates.gp.default_models import GlobalModel

_PARTS = ("fit-based", "factual")
_VALIDATION_TRIALS = 40  # recent trials; which estimate is better changes as a run goes on
_ROUNDS = 2
_MIN_SPACING = MIN_DISTANCE / 3
_LOCAL_WIDTH = 1e-3  # of a local proposal's length; more would push it up the walls of a narrow valley


@dataclass(frozen=True, kw_only=True)
class FitBasedSampling(SamplingStrategy):
    """The strategy "fit-based": train a search distribution q on a surrogate's posterior, and draw trials from q.

    Training uses *fictitious samples*: points that the posterior values, and that cost no evaluation.

    Args:
        population: The number of evaluations between two fits of q. By default it is 1.
        guesses: Params on which q starts as broad peaks, in place of an initial design.
        correction: Whether to fit q as it will be after truncation to the feasible set, so that it can peak on a
            boundary.
        kappa: The weight of infeasible points in that correction, from 0 to 1. Evaluated points are always feasible.
        restart: Whether to start again from uniform points once the search has converged.
        surrogate: The model, which under noise is reinterpolated. By default it is the default strategy's GP, or a
            forest where the space suits one, and alternates with a trust region that refines the best trial.
        target: What q is trained toward: `Elite` (the default), `Boltzmann`, `AcquisitionTarget`, or any acquisition
            function.
        samples: The number of fictitious samples in each of two rounds, at least 20.
        components: The number of components in the mixture.
        combine: How the trials themselves count. "stack" blends q with one fitted to them alone, by how well each did
            on later trials (§6.7). "pool" adds them to the fictitious samples, with as much weight as those. None
            trusts the surrogate.

    Raises:
        InvalidValue: If an argument is of the wrong kind, or outside its range.
    """

    surrogate: Surrogate | None = None
    target: Target | Acquisition = field(default_factory=Elite)
    samples: int = 400
    components: int = 2
    combine: Literal["stack", "pool"] | None = "stack"
    origin = "fit-based"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.surrogate is not None:
            check_kind("surrogate", self.surrogate, Surrogate, "fbmco.surrogates.GP()")
        if not isinstance(self.target, Acquisition):
            check_kind("target", self.target, Target, "fbmco.mco.Elite() or an acquisition")
        check_count("samples", self.samples, least=20)
        check_count("components", self.components)
        check_option("combine", self.combine, ["stack", "pool", None])

    def check_goals(self, goals: Goals) -> None:
        acquisition = self.target.acquisition if isinstance(self.target, AcquisitionTarget) else self.target
        if isinstance(acquisition, Acquisition):
            BayesianOptimization(acquisition=acquisition).check_goals(goals)

    def _default_population(self, dim: int) -> int:
        return 1

    def _refits_for_pending(self, history: History) -> bool:
        return bool(history.pending.any()) and self.population is None

    def _draw(self, history: History, q: Masked, count: int, rng: Rng) -> Proposal:
        """Draw points with a minimum spacing, as a good fit makes q so narrow that a batch would be one experiment."""
        taken = history.x[history.pending]
        eye = np.eye(len(q.mixture.chart.ordered))
        for widening in (0, 2, 4, 8):
            widened = replace(q.mixture, covariances=q.mixture.covariances + (widening * _MIN_SPACING) ** 2 * eye)
            drawn = super()._draw(history, replace(q, mixture=widened), count + 3 * bool(widening), rng)
            kept = list[int]()
            for row, point in enumerate(drawn.points):
                others = np.vstack([taken, drawn.points[kept]])
                if len(kept) < count and nearest_distances(history, point[None], others)[0] > _MIN_SPACING:
                    kept.append(row)
            if kept:
                break
        densities = None if widening or drawn.log_density is None else drawn.log_density[kept]
        return replace(drawn, points=drawn.points[kept or [0]], log_density=densities)

    def _fit(self, generations: Generations, previous: Mixture, count: int, memory: Memory, rng: Rng) -> Fit:
        history = generations.history
        if count == 1 and self._refines(generations) and (local := _local_fit(generations, memory, rng)):
            return local
        latest_first = (history.generations[start] for start in reversed(generations.starts))
        parts = next((each.parts for each in latest_first if not each.is_local), None) or {}
        earlier = {name: Mixture.from_plain(generations.chart, plain) for name, plain in parts.items()}
        trials = generations.factual("mixture", generations.finished)
        chooser = Chooser(history, memory)
        data = history.data(memory.get("model")).take(np.flatnonzero(history.usable) >= generations.first_row)

        def train(posterior: Posterior) -> Fit:
            fit = self._train(posterior, history, chooser, trials, earlier.get("fit-based", previous), count, rng)
            return replace(fit, memory=memory | {"model": posterior.memory, **chooser.memory})

        fit, model, trouble = with_fallback(self.surrogate or _default_surrogate(data), data, train)
        factual = _factual_q(trials, earlier.get("factual", previous), rng)
        if fit is None:
            return Fit(factual, {}, fallback="factual fallback", trouble=trouble)
        if self.combine == "stack":
            qs = [Masked.of(q, rng) for q in (fit.q, factual)]
            shares = _stacking_shares(generations, rng)
            record = GenerationRecord(parts=dict(zip(_PARTS, map(masked_to_plain, qs), strict=True)))
            notes = fit.diagnostics | {"stacking": dict(zip(_PARTS, shares.tolist(), strict=True))}
            # Masking takes more from some parts than others, and the shares are meant after it.
            before_masking = normalized(np.log(shares) - [q.log_mass for q in qs])
            fit = replace(fit, q=Mixture.average([fit.q, factual], before_masking), diagnostics=notes, record=record)
        return replace(fit, fallback=model if trouble else "", trouble=trouble)

    def _refines(self, generations: Generations) -> bool:
        """Whether to propose locally, which only the default model does, and only for one trial at a time."""
        history = generations.history
        if self.surrogate is not None or self.population is not None or history.pending.any():
            return False
        has_incumbent = history.best >= generations.first_row
        settings = DEFAULTS.for_history(history)
        has_succeeded = generations.latest.is_local and history.best == len(history) - 1
        due = has_succeeded or phase(len(history)) < local_share(history, len(generations.finished), settings)
        return suits_trust_region(history) and not history.space.finite and has_incumbent and due

    def _train(
        self,
        posterior: Posterior,
        history: History,
        chooser: Chooser,
        trials: Factual,
        q: Mixture,
        count: int,
        rng: Rng,
    ) -> Fit:
        """Train q by two rounds of adaptive importance sampling, the first broad and the second focused."""
        target = AcquisitionTarget(self.target) if isinstance(self.target, Acquisition) else self.target
        chart = q.chart
        left = history.left
        posterior = chooser.with_value_to_beat(posterior, rng)
        best = posterior.incumbent_points()[:4]
        near = Mixture.around(chart, best, np.array([0.003, 0.03, 0.1, 0.1]))
        if posterior.data.noisy is not False:
            posterior = posterior.reinterpolated()
        posterior = chooser.believing(posterior)
        proposal = Mixture.average([q.widened(1.5), near, uniform_like(chart).widened(1.5)])
        for _ in range(_ROUNDS):
            source = Masked.of(proposal, rng)
            x = source.sample(self.samples, rng)
            if (safe := chooser.failures.shortfall(x) == 0).sum() > 10:
                x = x[safe]
            log_density = source.log_density(x)
            if self.combine == "pool":  # the posterior passes through the trials, so it gives their own values
                real = np.isfinite(trials.y)
                copies = len(x) / real.sum()
                x = np.vstack([x, trials.x[real]])
                log_density = np.r_[log_density, trials.log_density[real] - np.log(copies)]
            if history.prior:  # the measure that the target is relative to
                log_density = log_density - history.prior(x)

            def fit(log_weights: Array, x: Array = x) -> Mixture:
                weights = normalized(clipped(log_weights, len(chart.space) + 3))
                return fit_mixture(chart, x, weights * (weights > 1e-4), rng, components=self.components, restarts=1)

            log_weights, beta = target.weigh(Fictitious(x, log_density, posterior, fit, count, left), rng)
            q = fit(log_weights)
            proposal = Mixture.average([q, q.widened(2.0), proposal], [2, 2, 1])
        diagnostics = {"ess": float(effective_size(normalized(log_weights)))}
        return Fit(q, diagnostics if beta is None else diagnostics | {"beta": beta})


def _local_fit(generations: Generations, memory: Memory, rng: Rng) -> Fit | None:
    """Centre q on a trust-region proposal, as a model of the whole space is too coarse for the last digits."""
    history = generations.history
    step = propose_locally(history, "local", DEFAULTS, 1, memory, rng)
    if step is None or step.trouble:
        return None
    length = np.linalg.norm(step.points[0] - history.x[history.best])
    q = Mixture.around(generations.chart, step.points, _LOCAL_WIDTH * float(length), retention=1.0)
    return Fit(q, {"local": True}, step.memory, record=GenerationRecord(is_local=True))


def _default_surrogate(data: Data) -> Surrogate:
    chosen = choose_surrogate(data)
    return GlobalModel().without_smoothing() if chosen == GP() else chosen


def _factual_q(trials: Factual, previous: Mixture, rng: Rng) -> Mixture:
    """Fit q to the trials alone by immediate sampling, in small steps since it is refitted after every trial."""
    dim = len(previous.chart.space)
    size = min(dim + 3, len(trials.y) // 3 + 1)
    weights = normalized(clipped(trials.boltzmann(natural_beta(trials.y, size, dim)), size))
    return smoothed(fit_mixture(previous.chart, trials.x, weights, rng), previous, 1.0, 1 / (dim + 3), stretch=dim + 3)


def _stacking_shares(generations: Generations, rng: Rng) -> Array:
    """Return stacking weights, from trials that were evaluated after the parts that they score were fitted.

    So neither part, nor the surrogate's hyperparameters, has seen a trial that it is scored on.
    """
    history = generations.history
    starts = np.array(generations.starts, dtype=int)
    rows = generations.finished[-_VALIDATION_TRIALS:]
    rows = rows[~np.isnan(history.log_density[rows]) & (rows >= starts.min(initial=len(history)))]
    starts = starts[np.searchsorted(starts, rows, side="right") - 1]
    stacks = {start: parts for start in starts if (parts := history.generations[start].parts)}
    stacked = np.isin(starts, list(stacks))
    rows = rows[stacked]
    starts = starts[stacked]
    if not len(rows):
        return np.full(len(_PARTS), 1 / len(_PARTS))
    by_part = [[stacks[start][name] for start in starts] for name in _PARTS]
    log_densities = np.array([own_log_densities(generations.chart, qs, history.x[rows]) for qs in by_part])
    # Only the best results matter in the end, so a trial counts by its rank among the earlier ones.
    y = history.y
    ranks = [np.sum(y[generations.first_row : start] <= y[row]) for row, start in zip(rows, starts, strict=True)]
    losses = -(0.5 ** np.array(ranks, dtype=float)) * history.usable[rows]
    return stacking_weights(np.exp(log_densities - history.log_density[rows]), losses, rng)
