"""The sampler on random define-by-run objectives, with pruners, fixed and dropped parameters, and restarts."""

import pickle
import random
import warnings

import optuna
import pytest
from optuna import pruners
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from fbmco.optuna import Sampler

optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
PRUNERS = [pruners.NopPruner, pruners.MedianPruner, pruners.SuccessiveHalvingPruner, pruners.HyperbandPruner]
CHOICES = ["x", None, 2.5]


def random_tree(chance, depth=0, used=()):
    """A question and a subtree for each answer; or a leaf, which is a value, or None for a trial that is pruned."""
    if depth == 3 or chance.random() < 0.2 * depth:
        return chance.choice([None, *(chance.random() for _ in range(4))])
    name = chance.choice([name for name in ("c1", "c2", "i1", "i2", "f1") if name not in used])
    low, count = chance.randrange(2), chance.randint(1 + (depth == 0), 3)
    answers = {"c": CHOICES, "i": range(low, low + count), "f": [(low + k) / 2 for k in range(count)]}[name[0]]
    return name, {answer: random_tree(chance, depth + 1, (*used, name)) for answer in answers}


def leaves(tree):
    return sum(map(leaves, tree[1].values())) if isinstance(tree, tuple) else 1


def walk(tree, trial):
    while isinstance(tree, tuple):
        name, branches = tree
        if name[0] == "c":
            answer = trial.suggest_categorical(name, CHOICES)
        elif name[0] == "i":
            answer = trial.suggest_int(name, min(branches), max(branches))
        else:
            answer = trial.suggest_float(name, min(branches), max(branches), step=0.5)
        tree = branches[answer]
    return reported(tree, trial)


def reported(value, trial):
    if value is None:
        raise optuna.TrialPruned
    for step in range(1, 5):
        trial.report(value + 1 / step, step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return value


def restart(study, chance, noisy=None):
    samplers = [Sampler(seed=seed, noisy=noisy) for seed in range(2)]
    study.sampler = chance.choice([*samplers, pickle.loads(pickle.dumps(study.sampler))])


def paths(trials):
    return [repr(trial.params) for trial in trials]


def test_a_finite_objective_is_exhausted_before_any_repeat():
    def early_repeats(seed):
        chance = random.Random(seed)
        tree = random_tree(chance)
        study = optuna.create_study(sampler=Sampler(seed=seed), pruner=chance.choice(PRUNERS)(), study_name="tree")
        for _ in range(leaves(tree) + 2):
            study.optimize(lambda trial: walk(tree, trial), 1)
            if chance.random() < 0.2:
                restart(study, chance)
        assert len(set(paths(study.trials))) == leaves(tree)
        return leaves(tree) - len(set(paths(study.trials[: leaves(tree)])))

    # Now and then a new branch looks like a parameter that was added to the objective, and one repeat settles that.
    assert sum(map(early_repeats, range(20))) <= 2


@pytest.mark.parametrize("seed", range(6))
def test_whatever_happens_to_a_study_values_are_in_range_and_new(seed):
    chance = random.Random(seed)
    pool = {
        "rate": FloatDistribution(1e-4, 1, log=True),
        "width": FloatDistribution(-1, 1),
        "layers": IntDistribution(1, 3),
        "seed": IntDistribution(0, 2**62),
        "kind": CategoricalDistribution(CHOICES),
    }
    asked, enqueued = {"rate": pool["rate"], "kind": pool["kind"]}, set()

    def objective(trial):
        for name, distribution in asked.items():
            if isinstance(distribution, CategoricalDistribution):
                trial.suggest_categorical(name, distribution.choices)
            else:
                suggest = trial.suggest_int if isinstance(distribution, IntDistribution) else trial.suggest_float
                value = suggest(name, distribution.low, distribution.high, log=distribution.log)
                assert distribution.low <= value <= distribution.high
        for layer in range(trial.params.get("layers", 0)):
            trial.suggest_int(f"units {layer}", 2, 2**layer * 8, log=True)
        if chance.random() < 0.1:
            raise RuntimeError
        return reported(chance.choice([float("inf"), *[trial.params["rate"]] * 9]), trial)

    direction = chance.choice(["minimize", "maximize"])
    options = {"direction": direction, "pruner": chance.choice(PRUNERS)(), "study_name": "events"}
    study = optuna.create_study(sampler=Sampler(seed=seed, noisy=False), **options)
    for _ in range(12):
        name, event = chance.choice(list(pool)[1:]), chance.choice(["add", "drop", "narrow", "fix", "hang", "restart"])
        if event == "add":
            asked[name] = pool[name]
        elif event == "drop":
            asked.pop(name, None)
        elif event == "narrow":
            asked["rate"] = FloatDistribution(chance.choice([1e-4, 1e-3]), chance.choice([0.01, 1]), log=True)
        elif event == "fix":
            enqueued.add(len(study.trials))
            study.enqueue_trial({"kind": "x", "unknown": 1})
        elif event == "hang":
            study.ask(chance.choice([{}, {"rate": asked["rate"]}]))
        else:
            restart(study, chance, noisy=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a pruner's statistics of infinite values
            study.optimize(objective, 2, catch=[RuntimeError])
    finished = paths(trial for trial in study.trials if trial.state.name in ("COMPLETE", "PRUNED"))
    assert len(set(finished)) == len(finished)
    assert all(study.trials[number].params.get("kind", "x") == "x" for number in enqueued)
