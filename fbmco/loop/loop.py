"""`BOLoop`: ask for points, tell their values, read the result."""

from __future__ import annotations

import math
import numbers
import secrets
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._checks import check_count, check_kind, check_number, check_option
from fbmco._manners import own_numerics
from fbmco._types import Array, Rng
from fbmco.errors import FallbackWarning, InvalidValue, NoResult, SpaceExhausted
from fbmco.loop.answer import Answer, AnswerRule, choose_answer, predict
from fbmco.loop.distribution import SearchDistribution
from fbmco.loop.replication import Replicate
from fbmco.loop.result import Result
from fbmco.loop.running import Callback, Objective, Run
from fbmco.loop.stopping import StopRule
from fbmco.space import Design, Space
from fbmco.space.designs import DESIGNS
from fbmco.space.space import SpaceLike, as_space
from fbmco.strategies import History, Proposal, Strategy
from fbmco.strategies.design import DESIGN, design_point
from fbmco.strategies.presets import as_strategy
from fbmco.study.study import Direction, Study
from fbmco.study.trial import TOLD, Trial, as_value

ParamsLike = Mapping[str, Any] | Sequence[Any]


class BOLoop:
    """An optimisation that you drive by `ask` and `tell`, or hand an objective with `run`.

    Args:
        space: A dict of `Real`, `Integer` and `Categorical`, a `Space`, or `(low, high)` pairs.
        direction: "minimize" or "maximize".
        seed: The same seed and values give the same trials. By default a random one, kept in `seed`.
        noisy: Whether the same params can give different values. None finds out from the trials.
        strategy: A preset's name, or an object from `fbmco.strategies`.
        design: "sobol", "latin-hypercube", "random", or a design from `fbmco.space` with its size.
        budget: The number of trials that you plan, if known. `run` sets it.
        replicate: When to evaluate a point again. It implies noise.
        answer: Whether the result is the best "observed" or "predicted" trial; "auto" goes by the noise.
    """

    def __init__(
        self,
        space: SpaceLike,
        *,
        direction: Direction = "minimize",
        seed: int | None = None,
        noisy: bool | None = None,
        strategy: Strategy | str = "auto",
        design: Design | str = "sobol",
        budget: int | None = None,
        replicate: Replicate | None = None,
        answer: AnswerRule = "auto",
    ) -> None:
        check_option("direction", direction, ["minimize", "maximize"])
        check_option("noisy", noisy, [None, True, False])
        check_option("answer", answer, ["auto", "observed", "predicted"])
        if seed is not None:
            check_count("seed", seed, least=0)
        if budget is not None:
            check_count("budget", budget)
        if not isinstance(design, Design):
            check_option("design", design, DESIGNS)
        if replicate is not None:
            check_kind("replicate", replicate, Replicate, "fbmco.Replicate(final=5)")
            if noisy is False:
                raise InvalidValue("Replicates of an exact objective tell nothing. Drop noisy=False or replicate=.")
            noisy = True
        self.direction, self.budget = direction, budget
        self.seed = secrets.randbits(32) if seed is None else int(seed)
        self.noisy = None if noisy is None else bool(noisy)
        self.strategy = as_strategy(strategy)
        self._design = design if isinstance(design, Design) else DESIGNS[design]
        self._replicate, self._answer_rule = replicate, answer
        self._study = Study(as_space(space), direction)
        self._abandoned: list[Trial] = []
        self._stopped: tuple[str | None, int] = (None, 0)  # why the last run ended, and after how many trials
        self._warned = False

    @property
    def space(self) -> Space:
        return self._study.space

    @property
    def trials(self) -> list[Trial]:
        """Every trial in order of `number`, pending and failed ones included."""
        return list(self._study.trials)

    def ask(self, *, fixed: Mapping[str, Any] | None = None) -> Trial:
        """The next trial to evaluate, with the values in `fixed` if given."""
        return self.ask_batch(1, fixed=fixed)[0]

    def ask_batch(self, count: int, *, fixed: Mapping[str, Any] | None = None) -> list[Trial]:
        """Trials to evaluate side by side: `count` of them, unless a finite space has fewer left."""
        check_count("count", count)
        space = self.space.fix(fixed) if fixed else self.space
        asked: list[Trial] = []
        while len(asked) < count:
            try:
                with own_numerics():
                    proposal = self._propose(replace(self._history(), space=space), count - len(asked))
            except SpaceExhausted:
                if asked:
                    break
                raise
            asked += self._add(proposal, fixed or {})
        return asked

    def tell(
        self,
        trial: Trial | int | ParamsLike,
        value: Any,
        *,
        stderr: float | None = None,
        params: ParamsLike | None = None,
    ) -> Trial:
        """Record the value of a trial, of a trial's number, or of params that were never asked for.

        NaN, an infinity or None records a failure. `stderr` is the value's standard error, and
        `params` are the settings that were really used, where they differ from those asked for.
        """
        number = as_value(value)
        if stderr is not None:
            stderr = as_value(stderr)
            check_number("stderr", stderr, low=0)
        if math.isfinite(number):
            return self._finish(trial, params, state="done", value=number, stderr=stderr)
        return self._finish(trial, params, state="failed", reason=f"the value is {None if value is None else number}")

    def fail(self, trial: Trial | int | ParamsLike, reason: str = "no reason given") -> Trial:
        """Record that an evaluation gave no value. The search learns to avoid its region."""
        return self._finish(trial, None, state="failed", reason=str(reason))

    def run(
        self,
        objective: Objective,
        budget: int | None = None,
        *,
        stop: StopRule | Iterable[StopRule] = (),
        progress: bool | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Evaluate until the study has `budget` finished trials, or a rule in `stop` is reached.

        `callback(trial)` follows each evaluation, and stops the run by returning True.
        `progress` shows a bar; by default only on a terminal or in a notebook.
        """
        run = Run(self, objective, self.budget if budget is None else budget, stop, callback)
        reason = run.complete(progress)
        self._stopped = (reason, self._study.finished)
        return self.result()

    def result(self) -> Result:
        """The answer so far."""
        study = self._study
        best, answer = self._best_trial(), self._answer()
        params, value = study.trials[answer.row].params, study.sign * answer.value
        reason = self._stopped[0] if self._stopped[1] == study.finished else None
        q = SearchDistribution.final(self.space, self.trials, answer.row)
        return Result(params, value, answer.stderr, reason, best, self.trials, self.space, q)

    def predict(self, params: Iterable[ParamsLike]) -> tuple[Array, Array]:
        """The predicted value of each of `params` and its uncertainty, in the objective's units."""
        self._best_trial()
        rows = [params] if isinstance(params, Mapping) else params
        x = self.space.encode(self.space.clean(row) for row in rows)
        with own_numerics():
            centre, spread = predict(self._history(), self.strategy, self._study.memory, x)
        return self._study.sign * centre, spread

    def _history(self) -> History:
        return self._study.history(self.noisy, self.budget)

    def _rng(self, *stream: int) -> Rng:
        return np.random.default_rng([self.seed, *stream])

    def _propose(self, history: History, count: int) -> Proposal:
        memory, rng = self._study.memory, self._rng(1, len(history))
        size = self._design.size
        if size is None:
            size = self.strategy.design_size(self.space, self.budget)
        tried = len(history)
        if self._replicate is not None:
            repeat = self._replicate.next_repeat(history, lambda: self._answer().row)
            if repeat and not history.space.fixed:
                return Proposal(history.x[[repeat[0]]], repeat[1], memory)
            # Repeats would use up the design, and must not stretch it over a finite space for ever.
            tried, count = max(len(history.seen), history.origins.count(DESIGN)), 1
        if tried < size:
            return replace(design_point(self._design, size, history, self._rng(0), rng), memory=memory)
        return self.strategy.propose(history, count, memory, rng)

    def _add(self, proposal: Proposal, fixed: Mapping[str, Any]) -> list[Trial]:
        if not len(proposal.points):
            raise InvalidValue(f"{self.strategy!r} proposed no points. It must propose at least one.")
        if proposal.trouble and not self._warned:
            self._warned = True
            message = f"A fallback took over, because {proposal.trouble}. See each trial's origin."
            warnings.warn(message, FallbackWarning, stacklevel=4)
        study, trials = self._study, []
        for row, params in enumerate(study.params_at(proposal.points)):
            trial = Trial(
                len(study.trials), self.space.clean({**params, **fixed}) if fixed else params, proposal.origin
            )
            trial.expected_gain, trial.diagnostics = (
                proposal.expected_gain,
                {} if row else proposal.diagnostics,
            )
            if proposal.log_density is not None and not fixed:
                trial.log_density = float(proposal.log_density[row])
            study.record(trial)
            trials.append(trial)
        study.memory = proposal.memory
        return trials

    def _finish(self, which: Trial | int | ParamsLike, params: ParamsLike | None, **outcome: Any) -> Trial:
        if isinstance(which, Trial | numbers.Integral):
            trial = self._pending(which)
        else:
            trial = self._asked_or_new(self.space.clean(which))  # type: ignore[arg-type]
        if params is not None and (used := self.space.clean(params)) != trial.params:
            outcome |= {"_params": used, "log_density": None}
        vars(trial).update(outcome)
        self._study.record(trial)
        return trial

    def _asked_or_new(self, params: dict[str, Any]) -> Trial:
        """Telling the params of a pending trial tells that trial, which would otherwise wait for ever."""
        waiting = (trial for trial in self._study.trials_at(params) if trial.state == "pending")
        return next(waiting, Trial(len(self._study.trials), params, TOLD))

    def _pending(self, which: Trial | numbers.Integral) -> Trial:
        trials, number = self._study.trials, which.number if isinstance(which, Trial) else int(which)
        if not 0 <= number < len(trials):
            raise InvalidValue(f"There is no trial {number}: this study has {len(trials)}, numbered from 0.")
        trial = trials[number]
        if trial.state != "pending":
            raise InvalidValue(f"{trial} was already told. To add a replicate, tell its params instead.")
        if isinstance(which, Trial) and which is not trial and repr(which) != repr(trial):
            raise InvalidValue(f"{which} belongs to another study. Tell its params instead.")
        return trial

    def _best_trial(self) -> Trial:
        if self._study.best is None:
            failed = [trial for trial in self._study.trials if trial.state == "failed"]
            cause = f"{len(failed)} failed, the last because {failed[-1].reason}" if failed else "none has finished"
            raise NoResult(f"No trial has succeeded: {cause}.", tuple(self.trials))
        return self._study.best

    def _answer(self) -> Answer:
        with own_numerics():
            return choose_answer(self._history(), self.strategy, self._study.memory, self._answer_rule)
