"""The public class `BOLoop`: ask for points, tell their values, read the result."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

from fbmco._utils.checks import check_count, check_option
from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array, Params
from fbmco.errors import BrokenObjective, InvalidValue, SpaceExhausted
from fbmco.evaluation import Objective, make_pool
from fbmco.loop import intermediate_values
from fbmco.loop.asking import Asker
from fbmco.loop.budget import Budget
from fbmco.loop.holding import Held, Shared
from fbmco.loop.leases import DEFAULT_LEASE
from fbmco.loop.replication import Replicate
from fbmco.loop.running import Callback, Run
from fbmco.loop.settings import Settings
from fbmco.loop.stopping import StopRule
from fbmco.loop.warm_start_inputs import EarlierStudies, read_prior_knowledge, warn_of_unused
from fbmco.problem import VALUE, Cost, Direction, Goal, Goals, Problem, Steps
from fbmco.results.answer import AnswerRule
from fbmco.results.building import check_for_results, prediction_of, result_of
from fbmco.results.result import Result
from fbmco.results.under_uncertainty import prediction_under_uncertainty, result_under_uncertainty, search_of
from fbmco.space import Design, Space
from fbmco.space.params_conversion import as_params, as_rows
from fbmco.space.space import SpaceLike, as_space
from fbmco.state import edits, recording
from fbmco.state.outcome import Outcome, read_report
from fbmco.state.recording import ParamsLike
from fbmco.state.study import Study
from fbmco.storage import MemoryStorage, open_storage
from fbmco.strategies import Strategy
from fbmco.strategies.history import build_history
from fbmco.tables import exporting, importing
from fbmco.tables.column_roles import Options
from fbmco.tables.import_report import ImportReport
from fbmco.trial import Trial
from fbmco.uncertainty.design_posterior import of_designs
from fbmco.warm_start.user_priors import complete_guess, read_partial

FilePath = str | os.PathLike[str]


class BOLoop:
    """A study that you drive by `ask` and `tell`, or hand an objective with `run`.

    A setting that is left out takes the value in `storage`, or else its default.

    Args:
        space: The search space: a dict of `Real`, `Integer` and `Categorical` by name, a `Space`, `Candidates`, a list
            of `(low, high)` pairs, or SciPy's `Bounds`.
        direction: "minimize" (the default) or "maximize".
        goals: In place of `direction`, a `Minimize`, `Maximize`, `Limit` or `Match` for each metric, by name. Results
            are then told as dicts.
        seed: The same seed and values give the same trials. By default it is random, and kept in `seed`.
        noisy: Whether the same params can give different values. By default it is inferred from the trials.
        strategy: "auto" (the default), "gp", "forest", "fit-based", "immediate", "cross-entropy", "collectives",
            "random", or an object from `fbmco.strategies`.
        design: The initial design: "sobol" (the default), "latin-hypercube", "random", or one from `fbmco.space`.
        budget: The number of trials that you plan, if known, or a `Cost`, which is stored. It guides the search and
            ends a `run`, but does not stop `ask`.
        replicate: When to evaluate a point again, to average out noise. It implies `noisy=True`.
        answer: Whether the result is the best "observed" trial, or the best as "predicted" by the model. The default,
            "auto", predicts only under noise.
        storage: Where the study is created or resumed: a SQLite file ("study.db", for one host), a directory
            ("studies/tuning/", with a trailing slash unless it exists; safe on network file systems, for many hosts) or
            a PostgreSQL URL ("postgresql://user@host/db?study=tuning", with the `postgres` extra). By default it is in
            memory.
        steps: The number of steps, such as epochs, in a whole training run, or `Steps`. Trials then `report` each step
            and may be pruned, and a `budget` of n pays for the steps of n whole runs.
        trial_directories: The folder that holds each trial's `directory`. By default it is beside the study's file,
            inside its directory, or else under `fbmco-trials` in the working directory.
        guesses: A user prior: params, whole or in part, that you expect to be good. They are evaluated first, and the
            search then favours their neighbourhood.
        learn_from: Related studies for transfer learning: one, a list, or a dict by name. Each is a `Result`, a
            `BOLoop`, a `Renamed`, or a file, directory or URL as for `storage`. Their values may have other units.

    Raises:
        InvalidValue: If an argument cannot be used, or the stored study has another space, direction or goals.
        StorageError: If `storage` cannot be read or written.

    Examples:
        >>> import fbmco as fb
        >>> loop = fb.BOLoop({"heat": fb.Real(150, 250)}, direction="maximize", seed=0)
        >>> for _ in range(3):
        ...     trial = loop.ask()
        ...     _ = loop.tell(trial, 9 - abs(trial.params["heat"] - 180) / 10)
        >>> loop.tell({"heat": 180}, 9.5).number  # a result that you already had
        3
        >>> loop.result().params
        {'heat': 180.0}
    """

    def __init__(
        self,
        space: SpaceLike,
        *,
        direction: Direction | None = None,
        goals: Mapping[str, Goal] | None = None,
        seed: int | None = None,
        noisy: bool | None = None,
        strategy: Strategy | str | None = None,
        design: Design | str | None = None,
        budget: int | Cost | None = None,
        replicate: Replicate | None = None,
        answer: AnswerRule | None = None,
        storage: FilePath | None = None,
        steps: Steps | int | None = None,
        trial_directories: FilePath | None = None,
        guesses: Iterable[ParamsLike] | None = None,
        learn_from: EarlierStudies = None,
    ) -> None:
        if direction is not None:
            check_option("direction", direction, ["minimize", "maximize"])
        given = _given(seed=seed, noisy=noisy, strategy=strategy, design=design, replicate=replicate, answer=answer)
        settings = Settings(**given)
        if goals is not None and direction:
            raise InvalidValue("Each goal has its own direction. Drop direction=, or goals=.")
        problem = Problem(as_space(space), Goals.of(goals, direction), Steps.of(steps), cost=_cost_of(budget))
        if budget is not None:
            problem.check_has_cost()
            problem.check_budget(budget if isinstance(budget, int) else None)
        settings.check(problem)
        folder = _given(trial_directories=edits.read_folder(trial_directories))
        store = MemoryStorage() if storage is None else open_storage(storage, problem.space)
        # For a new study it is read now, so that a fault leaves no file behind.
        prior = None if store.exists() else read_prior_knowledge(guesses, learn_from, problem)
        study = Study.create(problem, store, settings.to_plain())
        if goals or direction:
            study.problem.check_same_goals(problem.goals, str(store))
            edits.restate_goals(study, problem.goals)
        self._resume(study, given, budget, steps)
        edits.update_fields(study, **folder)
        prior = prior or read_prior_knowledge(guesses, learn_from, study.problem, store)
        if not prior.get("sources"):  # the study's copy may be all that is left of its sources
            prior.pop("sources", None)
        edits.update_problem(study, **prior)

    @classmethod
    def open(
        cls, path: FilePath, *, strategy: Strategy | str | None = None, steps: Steps | int | None = None
    ) -> BOLoop:
        """Resume a stored study, with the space and the settings that it holds.

        Args:
            path: The study: a SQLite file ("study.db", for one host), a directory ("studies/tuning/", with a trailing
                slash unless it exists; safe on network file systems, for many hosts) or a PostgreSQL URL
                ("postgresql://user@host/db?study=tuning", with the `postgres` extra).
            strategy: A strategy to replace the stored one. One with your own code is not stored, so it must be passed
                again before you can ask.
            steps: The number of steps in a whole training run, for a study that had none or fewer.

        Returns:
            A loop with the study's trials.

        Raises:
            StorageError: If there is no study at `path`, or it cannot be read.
            InvalidValue: If `strategy` or `steps` does not suit the study.
        """
        loop = cls.__new__(cls)
        loop._resume(Study(open_storage(path)), _given(strategy=strategy), None, steps)
        return loop

    def _resume(
        self, study: Study, given: dict[str, Any], budget: int | Cost | None, steps: Steps | int | None
    ) -> None:
        self._given_steps = Steps.of(steps, study.problem.steps)
        settings = Settings.from_plain(study.settings, given)
        settings.check(replace(study.problem, **_given(steps=self._given_steps)))
        self._study = study
        self.budget = budget
        edits.update_problem(study, **_given(steps=self._given_steps))
        self._use(settings, changed=given.keys() - {"seed"})

    def _use(self, settings: Settings, changed: Iterable[str]) -> None:
        plain = settings.to_plain()
        edits.update_settings(self._study, {name: plain[name] for name in changed})
        if not settings.lacks_strategy:
            self._study.set_violation(settings.chosen_strategy.violation)
        self._settings = settings
        self._asker = Asker(self._study, settings)
        self._stopped: tuple[str | None, int] = (None, 0)  # why the last run ended, and after how many trials

    @property
    def budget(self) -> int | Cost | None:
        """The number of trials that are planned, or the study's `Cost`. Setting None leaves a `Cost` as it is."""
        return self._trial_budget or self._study.problem.cost

    @budget.setter
    def budget(self, budget: int | Cost | None) -> None:
        if budget is not None:
            replace(self._study.problem, cost=_cost_of(budget)).check_has_cost()
            self._study.problem.check_budget(budget if isinstance(budget, int) else None)
            edits.update_problem(self._study, cost=_cost_of(budget))
        self._trial_budget: int | None = None if isinstance(budget, Cost) else budget

    def _restore_steps(self) -> None:
        """Give the study the user's `steps`, which a run with a broken objective takes from it."""
        if self._given_steps and self._study.problem.steps is None:
            edits.update_problem(self._study, steps=self._given_steps)

    @property
    def space(self) -> Space:
        """The search space."""
        return self._study.space

    @property
    def direction(self) -> Direction:
        """Whether the value, or the first objective, is to "minimize" or "maximize"."""
        return self._study.goals.direction

    @property
    def goals(self) -> dict[str, Goal] | None:
        """The goal of each metric by name, or None if the study has a single value."""
        return self._study.goals.as_argument()

    @property
    def steps(self) -> int | None:
        """The number of steps in a whole run, if trials report any."""
        return self._study.problem.steps.count if self._study.problem.steps else None

    @property
    def seed(self) -> int:
        """The seed, which was drawn at random if none was given."""
        return int(self._settings.seed)

    @property
    def strategy(self) -> Strategy:
        """The strategy that proposes trials, as an object even if it was given by name."""
        return self._settings.chosen_strategy

    @property
    def label(self) -> str:
        """The name of the results: "value", or their heading in the first imported table."""
        return self._study.label

    @property
    def settings(self) -> dict[str, Any]:
        """The settings, in the form that `update_settings` takes."""
        steps = self._study.problem.steps
        folder = _given(trial_directories=self._study.trial_directories or None)
        return vars(self._settings) | {"steps": steps and steps.as_argument()} | folder

    @property
    def guesses(self) -> list[Params]:
        """A copy of the user prior: the params that are expected to be good."""
        self._study.refresh()
        return [dict(guess) for guess in self._study.problem.guesses]

    @property
    def trust(self) -> dict[str, float]:
        """Each earlier study's transfer-learning weight, from 0 to 1: how well it has predicted this one."""
        with self._study.lock, isolated_numerics():
            self._study.refresh()
            history = build_history(self._study)
            return self._asker.warm_start.trust(
                of_designs(history, self.space.design) if self.space.uncertain else history
            )

    @property
    def trials(self) -> list[Trial]:
        """Every trial in order of `number`, whatever its state."""
        self._study.refresh()
        return list(self._study.trials)

    def ask(
        self,
        *,
        fixed: Mapping[str, Any] | None = None,
        among: Mapping[str, Iterable[Any]] | None = None,
        rounded: bool = False,
    ) -> Trial:
        """Propose the next trial to evaluate. It stays pending until you `tell` its result.

        Args:
            fixed: Values at which to hold some parameters in this trial, by name.
            among: The only values that some parameters may take, by name.
            rounded: Whether to round numbers to the digits that matter, for someone who has to set them by hand.

        Returns:
            A pending trial, whose `params` are to be evaluated.

        Raises:
            SpaceExhausted: If every point of a finite space has been tried, and there is no noise.
            InfeasibleSpace: If no point is found that satisfies the constraints.
            InvalidValue: If `fixed` or `among` has a name or a value that is not in the space.
        """
        return self.ask_batch(1, fixed=fixed, among=among, rounded=rounded)[0]

    def ask_batch(
        self,
        count: int,
        *,
        fixed: Mapping[str, Any] | None = None,
        among: Mapping[str, Iterable[Any]] | None = None,
        shared: Shared = None,
        rounded: bool = False,
    ) -> list[Trial]:
        """Propose trials to evaluate in parallel. They keep away from each other, and from all pending ones.

        Args:
            count: The number of trials, at least 1.
            fixed: Values at which to hold some parameters in these trials, by name.
            among: The only values that some parameters may take, such as the ligands in stock, by name.
            shared: The names of parameters that have one value for the whole batch, such as a plate's temperature,
                which the search chooses. Or a dict of the greatest number of values that each may have.
            rounded: Whether to round numbers to the digits that matter, for someone who has to set them by hand.

        Returns:
            `count` pending trials, or fewer if a finite space runs out.

        Raises:
            SpaceExhausted: If not even one point is left to try, or no `shared` values leave a full batch.
            InfeasibleSpace: If no point is found that satisfies the constraints.
            InvalidValue: If `count` is not a positive integer, or a held name or value is not in the space.

        Examples:
            >>> import fbmco as fb
            >>> [trial.state for trial in fb.BOLoop([(0, 1)]).ask_batch(2)]
            ['pending', 'pending']
        """
        check_count("The size of a batch", count, most=100_000)
        held = Held.of(self.space, fixed, among, shared)
        asked = [] if held else edits.take_queued(self._study, count)
        held = self._asker.with_shared_values(held, count, self._budget(), rounded) if held.shared else held
        try:
            while len(asked) < count:
                asked += self._asker.ask(count - len(asked), self._budget, held, should_round=rounded)
        except SpaceExhausted:
            if not asked:
                raise
        return asked

    def _budget(self) -> Budget:
        replicate = self._settings.replicate
        return Budget.of(self._study, self._trial_budget, replicate.final if replicate else 0)

    def enqueue(self, params: ParamsLike) -> Trial:
        """Have some params evaluated next, by whichever run or `ask` comes first, even if they have been tried.

        Args:
            params: The params, whole or in part. The search chooses the others now.

        Returns:
            The pending trial.

        Raises:
            InvalidValue: If a name or a value is not in the space, or the params break a constraint.
        """
        self._study.refresh()
        space = self.space
        given = space.target_fidelity | read_partial(space, params)
        if given.keys() < set(compress(space.names, space.active(space.encode([given]))[0])):
            fields: Any = {"origin": "enqueued", "_role": "enqueued", "_is_queued": True}
            with suppress(SpaceExhausted):
                return self._asker.ask(1, self._budget, Held.of(space, given, None, None), **fields)[0]
            best = space.encode([self._study.best._params if self._study.best else given])
            given = space.decode(complete_guess(space, given, best))[0] | given
        return edits.enqueue(self._study, space.clean(given))

    def tell(
        self,
        trial: Trial | int | ParamsLike,
        value: Any,
        *,
        stderr: float | Mapping[str, float] | None = None,
        params: ParamsLike | None = None,
        note: str | None = None,
        cost: float | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> Trial:
        """Record the result of an evaluation. With `storage`, it is saved when this returns.

        Args:
            trial: A trial, its number, or params. Params that no pending trial has make a new trial, and may lie
                outside the bounds.
            value: A number, where NaN, an infinity or None records a failure. With goals, a dict by metric; a metric
                that is measured later can be told later.
            stderr: The value's standard error, in its units. With goals, a dict by metric.
            params: The params that were really used, if they differ. The trial keeps the proposed ones in `suggested`.
            note: Any text to keep with the trial.
            cost: What the evaluation cost, in the units of the study's `Cost`.
            attrs: JSON values to keep with the trial, by name.

        Returns:
            The trial, with its result.

        Raises:
            InvalidValue: If the trial is unknown or already has a result, the value or the params cannot be read, or
                a cost is missing. Nothing is recorded then.
            StorageError: If the study's storage cannot be written.
        """
        return recording.tell(self._study, trial, value, stderr, params, note, cost=cost, attrs=attrs)

    def report(self, trial: Trial | int, value: Any, *, cost: float | None = None) -> bool:
        """Record a training run's next step, and decide whether to prune it.

        To end a run that has finished early by itself, `tell` it its value.

        Args:
            trial: A pending trial, or its number.
            value: The value at this step: a number or, with goals, a dict by metric.
            cost: The run's total cost so far, if the budget is a `Cost`.

        Returns:
            Whether to go on. False means that the trial was pruned, or has taken its last step.

        Raises:
            InvalidValue: If the study has no `steps`, the trial has ended, or the value or the cost cannot be used.

        Examples:
            >>> import fbmco as fb
            >>> loop = fb.BOLoop({"rate": fb.Real(0.01, 1)}, steps=3)
            >>> trial = loop.ask()
            >>> [loop.report(trial, loss) for loss in (0.9, 0.4, 0.5)]
            [True, True, False]
            >>> trial.value, trial.best_step
            (0.5, 3)
        """
        self._restore_steps()
        step = recording.with_cost(self._study, Outcome("done", read_report(value, self._study.goals)), cost)
        own = intermediate_values.report(self._study, trial, step.metrics)
        if own._curve.is_complete:
            intermediate_values.end(self._study, own.number, None)
        return own.state == "pending"

    def fail(
        self, trial: Trial | int | ParamsLike, reason: str = "no reason given", *, cost: float | None = None
    ) -> Trial:
        """Record that an evaluation gave no value. The search learns to avoid its region.

        Args:
            trial: A trial, its number, or params.
            reason: Why it failed, which is kept in the trial's `reason`.
            cost: What the attempt cost, if the budget is a `Cost`.

        Returns:
            The failed trial.

        Raises:
            InvalidValue: If the trial is unknown, or has already ended.
        """
        return recording.tell(self._study, trial, Outcome("failed", reason=str(reason)), cost=cost)

    def correct(
        self,
        trial: Trial | int,
        value: Any,
        *,
        stderr: float | Mapping[str, float] | None = None,
        params: ParamsLike | None = None,
        note: str | None = None,
        cost: float | None = None,
    ) -> Trial:
        """Replace what was told about a trial. The old record stays in its `corrections`.

        Args:
            trial: A trial, or its number.
            value: The new value. With goals, a dict in which a metric that is left out stays, and None removes one.
            stderr: The new value's standard error. With goals, a dict by metric.
            params: The params that were really used, if those were wrong too.
            note: Any text to keep with the trial.
            cost: What the evaluation cost, if the budget is a `Cost`.

        Returns:
            The corrected trial.

        Raises:
            InvalidValue: If the trial is unknown, or the value or the params cannot be read.
        """
        return edits.correct(self._study, trial, value, stderr, params, note, cost)

    def annotate(self, trial: Trial | int, *, note: str | None = None, attrs: Mapping[str, Any] | None = None) -> Trial:
        """Attach a note or attributes to a trial, in any state. They do not affect the search.

        Args:
            trial: A trial, or its number.
            note: Text that replaces its note.
            attrs: JSON values by name, which join those that it has.

        Returns:
            The trial.

        Raises:
            InvalidValue: If the trial is unknown, or an attribute is no JSON value or too long.
        """
        return edits.annotate(self._study, trial, note, attrs)

    def exclude(self, trial: Trial | int, reason: str = "no reason given") -> Trial:
        """Take a trial out of the search, the result and the budget. `correct` brings it back.

        Args:
            trial: A trial, or its number. A pending one is cancelled.
            reason: Why, which is kept in the trial's `reason`.

        Returns:
            The excluded trial.

        Raises:
            InvalidValue: If the trial is unknown.
        """
        return edits.correct(self._study, trial, Outcome("excluded", reason=str(reason)))

    def retry(self, *trials: Trial | int) -> list[Trial]:
        """Evaluate the params of some trials again, before any new point, as after mending the objective.

        Those that had failed are excluded, so that the search no longer avoids their region.

        Args:
            *trials: Trials that have ended, or their numbers.

        Returns:
            The new pending trials, which the next run or `ask` takes.

        Raises:
            InvalidValue: If a trial is unknown or pending, or lies outside the space. Nothing is changed then.
        """
        return edits.retry(self._study, trials)

    def update_space(self, space: SpaceLike, *, fill: Mapping[str, Any] | None = None) -> None:
        """Replace the search space, and keep the trials.

        Trials outside narrowed bounds are still learned from. Those with a removed choice stay on record, unused.

        Args:
            space: The new space, in any form that `BOLoop` takes.
            fill: The value that each new parameter had in the trials so far, by name.

        Raises:
            InvalidValue: If the space is invalid, or `fill` lacks a new parameter or names an unknown one.
        """
        self._settings.check(replace(self._study.problem, space=(space := as_space(space))))
        edits.update_space(self._study, space, space.nesting.flat(fill or {}))
        for source in self._study.problem.sources:
            warn_of_unused(source, self.space)

    def update_goals(self, goals: Mapping[str, Goal]) -> None:
        """Replace the goals, and judge every trial by the new ones.

        Args:
            goals: A goal for each metric, by name. In a study that had no goals, the metric is named "value".

        Raises:
            InvalidValue: If the goals do not suit the trials or the strategy, or a name looks misspelt.
        """
        problem = replace(self._study.problem, goals=Goals(goals))
        self._settings.check(problem)
        edits.update_goals(self._study, problem.goals)

    def update_settings(self, **settings: Any) -> None:
        """Change settings from now on, in the stored study too.

        Args:
            **settings: Any of `seed`, `noisy`, `strategy`, `design`, `replicate`, `answer`, `steps`, `direction` and
                `trial_directories`, as in `BOLoop`, and `label`, the name of the value in tables and plots. None
                restores a default. A new `trial_directories` moves no files.

        Raises:
            InvalidValue: If a setting is unknown, or its value does not suit the study.
        """
        study = self._study
        for name in settings:
            check_option("A setting", name, [*vars(self._settings), "steps", "trial_directories", "direction", "label"])
        own = {name: value for name, value in settings.items() if name in vars(self._settings)}
        new = Settings(**_given(**vars(self._settings) | own))
        direction: Direction = settings.get("direction") or "minimize"
        check_option("direction", direction, ["minimize", "maximize"])
        steps = Steps.of(settings.get("steps", study.problem.steps), study.problem.steps)
        new.check(replace(study.problem, steps=steps))
        if "trial_directories" in settings:
            edits.update_fields(study, trial_directories=edits.read_folder(settings["trial_directories"]) or "")
        if "direction" in settings:
            edits.update_direction(study, direction)
        if "steps" in settings:
            edits.update_problem(study, steps=steps)
            self._given_steps = steps
        if "label" in settings:
            edits.update_label(study, settings["label"] or VALUE)
        self._use(new, changed=own)

    def update_knowledge(
        self, *, guesses: Iterable[ParamsLike] | None = None, learn_from: EarlierStudies = None
    ) -> None:
        """Replace the warm start. An argument that is left out stays as it is, and `[]` drops it.

        Args:
            guesses: The user prior: params, whole or in part, that you expect to be good.
            learn_from: Related studies for transfer learning, as in `BOLoop`.

        Raises:
            InvalidValue: If a guess is outside the space, or an entry of `learn_from` is not a study.
            StorageError: If an earlier study cannot be read.
        """
        study = self._study
        study.refresh()
        edits.update_problem(study, **read_prior_knowledge(guesses, learn_from, study.problem, study.storage))

    def run(
        self,
        objective: Objective,
        budget: int | Cost | None = None,
        *,
        stop: StopRule | Iterable[StopRule] = (),
        progress: bool | None = None,
        callback: Callback | None = None,
        workers: int | None = None,
        devices: Iterable[int] | None = None,
        executor: Executor | None = None,
        trial_timeout: float | None = None,
        lease: float = DEFAULT_LEASE,
    ) -> Result:
        """Ask, evaluate and tell until the budget is spent or a stopping rule is met.

        An evaluation that raises, or returns NaN, an infinity or None, is a failed trial, and the run goes on.

        Args:
            objective: The function to evaluate. It gets a dict of params, or an array of shape (d,) if the space is
                given as bounds, and returns a number or, with goals, a dict by metric.
            budget: The number of finished trials at which to stop, earlier ones included, or a `Cost`. By default it is
                the loop's `budget`.
            stop: Rules that end the run sooner: `WallTime`, `Target`, `Stagnation` or `AcquisitionBelow`.
            progress: False silences the progress bar, or off a terminal the line for each trial on standard error.
            callback: Called with each finished trial. Returning True stops the run.
            workers: How many evaluations run at once, in local processes unless there is an `executor`. By default one
                runs at a time, in this process, or as many as the executor has workers.
            devices: A GPU for each worker, which sees only that one. They count among those that this process sees.
            executor: A `concurrent.futures.Executor` to evaluate on, such as Dask's. It is left open.
            trial_timeout: Seconds after which an evaluation counts as failed; a local one is killed. With `math.inf`
                there is no limit, but even one worker is a process of its own.
            lease: Seconds without a sign of life from this run, after which other hosts take over its trials.

        Returns:
            The result of the whole study, whose `stop_reason` says why the run ended.

        Raises:
            InvalidValue: If an argument cannot be used, or nothing would end the run.
            BrokenObjective: If the objective's first calls all fail as if by a bug. The last exception is its cause.
            Outage: If they begin to fail even at a point that had worked.
            NoResult: If no trial has succeeded.
            ObjectiveChanged: If its results disagree with the earlier ones wholesale.
            StorageError: If the study's storage cannot be written.
        """
        self._restore_steps()
        self._study.refresh()  # another process may have changed the allowance
        self.budget = self._trial_budget if budget is None else budget
        run = Run(self._study, self._settings, self._asker, self._trial_budget, stop, callback, lease)
        pool = make_pool(objective, self._study, run.on_report, workers, executor, trial_timeout, devices)
        try:
            self._stopped = (run.complete(pool, progress), self._study.finished)
        except BrokenObjective:
            # Steps may have been the mistake, and the study must not insist on them, unless another run is using them.
            if not (self._study.curves or run.budget.in_progress):
                edits.update_problem(self._study, steps=None)
            raise
        except KeyboardInterrupt as interrupt:
            storage = self._study.storage
            how = "run the same code again" if storage.address else "call run again"
            interrupt.add_note(
                f"{storage if storage.address else 'The loop'} keeps the finished trials. To go on, {how}."
            )
            raise
        return self.result()

    def result(self) -> Result:
        """Choose the best params from the trials so far.

        Returns:
            The result. Under noise it is a model's estimate, so this call may fit one.

        Raises:
            NoResult: If no trial has succeeded.
        """
        study = self._study
        settings = self._settings
        with study.lock, isolated_numerics():
            study.refresh()
            stop_reason = self._stopped[0] if self._stopped[1] == study.finished else None
            if study.space.is_uncertain:
                check_for_results(study)
                return result_under_uncertainty(
                    search_of(study, self.strategy, settings.noisy), stop_reason, self.trust
                )
            return result_of(study, self.strategy, settings.noise, settings.answer, self._asker.warm_start, stop_reason)

    def predict(self, params: Iterable[ParamsLike], *, metric: str | None = None) -> tuple[Array, Array]:
        """Predict a metric with the surrogate model, without evaluating anything.

        Args:
            params: A list of n params, or a DataFrame of them. A fidelity that is left out is taken at its target.
            metric: Any metric that was recorded, by default the first objective.

        Returns:
            The prediction and its uncertainty in the metric's units, each of shape (n,), or (n, ...) for a metric that
                is an array. They are the posterior's median and half its central 68% interval, which are its mean and
                standard deviation unless the model has warped the values.

        Raises:
            InvalidValue: If the params cannot be read, or the metric is unknown.
            NoResult: If no trial has a value of the metric.
        """
        with self._study.lock, isolated_numerics():
            self._study.refresh()
            rows = [self.space.target_fidelity | as_params(self.space, row) for row in as_rows(self.space, params)]
            if self.space.is_uncertain and not any(row.keys() & self.space.uncertain for row in rows):
                search, space = search_of(self._study, self.strategy, self._settings.noisy), self.space.design
                return prediction_under_uncertainty(search, metric, space.encode(map(space.clean, rows)))
            x = self.space.encode(map(self.space.clean, rows))
            return prediction_of(self._study, self.strategy, self._settings.noise, metric, x)

    def import_table(
        self,
        table: Any,
        *,
        value: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        columns: Mapping[str, str] | None = None,
        skip_odd_rows: bool = False,
        dry_run: bool = False,
    ) -> ImportReport:
        """Add the results in a table to the study: all of them or, if any row is invalid, none.

        Results that the study already has are skipped, and later edits to their rows are applied.

        Args:
            table: The path of a CSV, TSV or xlsx file, or a pandas DataFrame, with a row for each trial.
            value: The heading of the column of results, if it is not "value". The study remembers it.
            sheet: The sheet of a workbook, by default the one with the parameters' names.
            decimal: The decimal mark, "." or ",". By default it is inferred for each column.
            encoding: The encoding of a text file, by default detected.
            columns: The heading of any parameter or metric, by its name. The study remembers them.
            skip_odd_rows: Whether to leave out invalid rows, and import the others.
            dry_run: Whether only to report what would be imported.

        Returns:
            A report of the rows that were added, matched to pending trials or skipped. Print it to read it.

        Raises:
            InvalidValue: If the table cannot be read, lacks a column, or has an invalid row.
            MissingExtra: If an xlsx file needs the `tables` extra.
        """
        options = Options(value, sheet, decimal, encoding, columns, skip_odd_rows)
        return importing.import_table(self._study, table, options, dry_run)

    def export_table(self, path: FilePath, *, pending: bool = False, overwrite: bool = False) -> int:
        """Write the trials to a table, a row for each.

        Args:
            path: A file whose name ends in .csv, .tsv or .xlsx.
            pending: Whether to write only the pending trials.
            overwrite: Whether to replace an existing file whatever it holds. Otherwise nothing in it is lost: one with
                columns, rows or sheets of your own is added to.

        Returns:
            The number of trials that were written.

        Raises:
            InvalidValue: If the name has another ending, or the file has results, edits or parts that would be lost.
            FbmcoError: If the file cannot be written.
            MissingExtra: If an xlsx file needs the `tables` extra.
        """
        trials = [trial for trial in self.trials if trial.state == "pending" or not pending]
        exporting.export_table(self._study, trials, path, overwrite)
        return len(trials)

    def to_dataframe(self) -> Any:
        """Tabulate the trials.

        Returns:
            A pandas DataFrame with a row for each trial, which `import_table` reads back.

        Raises:
            MissingExtra: If pandas is not installed.
        """
        return exporting.to_dataframe(self.space, self.trials, self._study.goals, self._study.name)


def _cost_of(budget: int | Cost | None) -> Cost | None:
    """Check a budget, and return it if it is a cost."""
    if not (budget is None or isinstance(budget, Cost)):
        check_count("budget", budget, most=math.inf)
    return budget if isinstance(budget, Cost) else None


def _given(**settings: Any) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}
