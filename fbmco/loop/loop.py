"""The public class `BOLoop`: ask for points, tell their values, read the result."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from fbmco._utils.checks import check_count, check_option
from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array, Params
from fbmco.errors import BrokenObjective, InvalidValue, SpaceExhausted
from fbmco.evaluation import Objective, make_pool
from fbmco.loop import intermediate_values
from fbmco.loop.asking import Asker
from fbmco.loop.budget import Budget
from fbmco.loop.leases import DEFAULT_LEASE
from fbmco.loop.replication import Replicate
from fbmco.loop.running import Callback, Run
from fbmco.loop.settings import Settings
from fbmco.loop.stopping import StopRule
from fbmco.loop.warm_start_inputs import EarlierStudies, read_prior_knowledge, warn_of_unused
from fbmco.problem import VALUE, Cost, Direction, Goal, Goals, Problem, Steps
from fbmco.results.answer import AnswerRule
from fbmco.results.building import prediction_of, result_of
from fbmco.results.result import Result
from fbmco.space import Design, Space
from fbmco.space.params_conversion import as_params, as_rows
from fbmco.space.space import SpaceLike, as_space
from fbmco.storage import MemoryStorage, open_storage
from fbmco.strategies import Strategy
from fbmco.strategies.history import build_history
from fbmco.study import edits, recording
from fbmco.study.outcome import Outcome, read_report
from fbmco.study.recording import ParamsLike
from fbmco.study.study import Study
from fbmco.tables import exporting, importing
from fbmco.tables.column_roles import Options
from fbmco.tables.import_report import ImportReport
from fbmco.trial import Trial

FilePath = str | os.PathLike[str]


class BOLoop:
    """An optimisation that you drive by `ask` and `tell`, or hand an objective with `run`.

    A setting that is left out takes the value in `storage`, or else its default.

    Args:
        space: A dict of `Real`, `Integer` and `Categorical`, a `Space`, `(low, high)` pairs or SciPy's `Bounds`.
        direction: "minimize" (the default) or "maximize".
        goals: In its place, a `Minimize`, `Maximize` or `Limit` for each metric, by name. Results are then dicts.
        seed: The same seed and values give the same trials. By default a random one, kept in `seed`.
        noisy: Whether the same params can give different values. By default the trials decide.
        strategy: A preset's name, by default "auto", or an object from `fbmco.strategies`.
        design: "sobol" (the default), "latin-hypercube", "random", or a design from `fbmco.space`.
        budget: The number of trials that you plan, if known, or a `Cost`, which is stored. `run` sets it.
        replicate: When to evaluate a point again. It implies noise.
        answer: Whether the result is the best "observed" or "predicted" trial; "auto" goes by the noise.
        storage: The file of the study, which is created or resumed. By default trials live in memory.
        steps: The length of a whole training run, or `Steps`, if trials report at each step and may be pruned.
            The budget is then the cost of so many whole runs.
        trial_directories: The folder for each trial's `directory`. By default it is beside the study's file, or
            under `fbmco-trials` in the working directory.
        guesses: A user prior: params, whole or in part, that you expect to be good. Evaluated first, then favoured.
        learn_from: Related studies for transfer learning: files, loops or results. Their values may have other units.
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
        """Resume a stored study with the space and the settings in its file, or with another `strategy`.

        A study can be given `steps`, or more of them.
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
            edits.update_problem(self._study, cost=_cost_of(budget))
        self._trial_budget: int | None = None if isinstance(budget, Cost) else budget

    def _restore_steps(self) -> None:
        """Give the study the user's `steps`, which a run with a broken objective takes from it."""
        if self._given_steps and self._study.problem.steps is None:
            edits.update_problem(self._study, steps=self._given_steps)

    @property
    def space(self) -> Space:
        return self._study.space

    @property
    def direction(self) -> Direction:
        return self._study.goals.direction

    @property
    def goals(self) -> dict[str, Goal] | None:
        return self._study.goals.as_argument()

    @property
    def steps(self) -> int | None:
        """The number of steps in a whole run, if trials report any."""
        return self._study.problem.steps.count if self._study.problem.steps else None

    @property
    def seed(self) -> int:
        return int(self._settings.seed)

    @property
    def strategy(self) -> Strategy:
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
        self._study.refresh()
        return [dict(guess) for guess in self._study.problem.guesses]

    @property
    def trust(self) -> dict[str, float]:
        """Each earlier study's transfer-learning weight, from 0 to 1: how well it has predicted this one."""
        with self._study.lock, isolated_numerics():
            self._study.refresh()
            return self._asker.warm_start.trust(build_history(self._study))

    @property
    def trials(self) -> list[Trial]:
        """Every trial in order of `number`, whatever its state."""
        self._study.refresh()
        return list(self._study.trials)

    def ask(self, *, fixed: Mapping[str, Any] | None = None, rounded: bool = False) -> Trial:
        """Return the next trial to evaluate, with the values in `fixed` if given.

        With `rounded` its numbers have no more digits than matter, for someone who has to set them by hand.
        """
        return self.ask_batch(1, fixed=fixed, rounded=rounded)[0]

    def ask_batch(self, count: int, *, fixed: Mapping[str, Any] | None = None, rounded: bool = False) -> list[Trial]:
        """Return `count` trials to evaluate in parallel, or fewer if a finite space runs out."""
        check_count("count", count)
        held = {} if fixed is None else as_params(self.space, fixed)
        asked: list[Trial] = []
        self._study.refresh()  # another process may have changed the allowance
        try:
            while len(asked) < count:
                asked += self._asker.ask(
                    count - len(asked), Budget.of(self._study, self._trial_budget), held, should_round=rounded
                )
        except SpaceExhausted:
            if not asked:
                raise
        return asked

    def tell(
        self,
        trial: Trial | int | ParamsLike,
        value: Any,
        *,
        stderr: float | Mapping[str, float] | None = None,
        params: ParamsLike | None = None,
        note: str | None = None,
        cost: float | None = None,
    ) -> Trial:
        """Record the value of a trial, of a trial's number, or of params that were never asked for.

        NaN, an infinity or None records a failure. `stderr` is the value's standard error, and
        `params` are the settings that were really used, where they differ from the trial's `suggested` ones.
        With goals, `value` and `stderr` are dicts by metric. A metric that is measured later can be told later.
        `cost` is what the evaluation took, where the budget is a `Cost`.
        """
        return recording.tell(self._study, trial, value, stderr, params, note, cost=cost)

    def report(self, trial: Trial | int, value: Any, *, cost: float | None = None) -> bool:
        """Record a trial's next step, a number or with goals a dict, and return whether to go on.

        False means that the trial has ended: it was pruned, this was its last step, or it failed with NaN.
        To end one that has finished early by itself, `tell` it the best of its `curve`.
        `cost` is the run's total so far.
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
        """Record that an evaluation gave no value. The failure model learns to avoid its region."""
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
        """Replace what was told about a trial. The old values stay in its `corrections`.

        With goals, a metric that is left out stays as it is, and None removes one.
        """
        return edits.correct(self._study, trial, value, stderr, params, note, cost)

    def exclude(self, trial: Trial | int, reason: str = "no reason given") -> Trial:
        """Take a trial out of the search, the result and the budget. `correct` brings it back."""
        return edits.correct(self._study, trial, Outcome("excluded", reason=str(reason)))

    def update_space(self, space: SpaceLike, *, fill: Mapping[str, Any] | None = None) -> None:
        """Replace the space, and keep the trials. `fill` is what new parameters were in those."""
        edits.update_space(self._study, as_space(space), fill or {})
        for source in self._study.problem.sources:
            warn_of_unused(source, self.space)

    def update_goals(self, goals: Mapping[str, Goal]) -> None:
        """Replace the goals, and rescore the trials. Without goals, the metric is "value"."""
        problem = replace(self._study.problem, goals=Goals(goals))
        self._settings.check(problem)
        edits.update_goals(self._study, problem.goals)

    def update_settings(self, **settings: Any) -> None:
        """Change `seed`, `noisy`, `strategy`, `design`, `replicate`, `answer`, `steps` or `direction`.

        None restores a default. `trial_directories` moves no files. `label` names the results in tables and plots.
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
        """Replace the warm start's `guesses` or `learn_from`. What is left out stays, and [] drops it."""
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
        executor: Executor | None = None,
        trial_timeout: float | None = None,
        lease: float = DEFAULT_LEASE,
    ) -> Result:
        """Evaluate until the study has spent its `budget`, of trials or a `Cost`, or a rule in `stop` is reached.

        Args:
            progress: Whether to show a bar; by default only on a terminal or in a notebook.
            callback: Gets each finished trial, and stops the run by returning True.
            workers: How many evaluations run at once, in local processes unless there is an `executor`.
            executor: Any `concurrent.futures.Executor` to run them on.
            trial_timeout: Seconds after which an evaluation counts as failed. A local one is killed.
                With `math.inf` there is no limit, but even one worker is a process of its own.
        """
        self._restore_steps()
        self._study.refresh()  # another process may have changed the allowance
        self.budget = self._trial_budget if budget is None else budget
        run = Run(self._study, self._settings, self._asker, self._trial_budget, stop, callback, lease)
        pool = make_pool(objective, self._study.problem, run.on_report, workers, executor, trial_timeout)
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
        """Return the result so far."""
        study = self._study
        settings = self._settings
        with study.lock, isolated_numerics():
            study.refresh()
            settings.check_feasibility_stored(study.arrays["violation"])
            stop_reason = self._stopped[0] if self._stopped[1] == study.finished else None
            return result_of(study, self.strategy, settings.noise, settings.answer, self._asker.warm_start, stop_reason)

    def predict(self, params: Iterable[ParamsLike], *, metric: str | None = None) -> tuple[Array, Array]:
        """Predict the value of each of `params`, and its uncertainty, in the objective's units.

        `metric` is any that was recorded, by default the first objective. For an array, each row is a whole one.
        Params that leave out a fidelity are taken at its target.
        """
        with self._study.lock, isolated_numerics():
            self._study.refresh()
            rows = (self.space.target_fidelity | as_params(self.space, row) for row in as_rows(self.space, params))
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
        """Add the results in a CSV file, an xlsx file or a DataFrame: all of them, or on any fault none.

        Results that the study already has are skipped, and later edits to their rows are applied. `value` names the
        column of results, and `columns` the heading of any parameter or metric; the study remembers both. With
        `dry_run` nothing changes. The other arguments are needed only where an error asks for them.
        """
        options = Options(value, sheet, decimal, encoding, columns, skip_odd_rows)
        return importing.import_table(self._study, table, options, dry_run)

    def export_table(self, path: FilePath, *, pending: bool = False, overwrite: bool = False) -> int:
        """Write the trials, or only the `pending` ones, to a CSV or xlsx file, and return their number.

        Without `overwrite` nothing in an existing file is lost. One with results or edits that the study lacks is
        refused, and one with columns, rows or sheets of your own is added to.
        """
        trials = [trial for trial in self.trials if trial.state == "pending" or not pending]
        exporting.export_table(self._study, trials, path, overwrite)
        return len(trials)

    def to_dataframe(self) -> Any:
        """Return the trials as a pandas DataFrame, which `import_table` reads back."""
        return exporting.to_dataframe(self.space, self.trials, self._study.goals, self._study.name)


def _cost_of(budget: int | Cost | None) -> Cost | None:
    """Check a budget, and return it if it is a cost."""
    if not (budget is None or isinstance(budget, Cost)):
        check_count("budget", budget)
    return budget if isinstance(budget, Cost) else None


def _given(**settings: Any) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}
