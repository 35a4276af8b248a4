import itertools

import numpy as np
import pytest
from scipy import special

import fbmco as fb
from fbmco.mco import Cooling, Term
from fbmco.mco.agents import UPDATES, Agents, entropy
from fbmco.mco.objective_terms import Terms
from fbmco.strategies import Collectives

SPACE = fb.Space({"a": fb.Integer(0, 2), "b": fb.Categorical([0, 1]), "c": fb.Integer(0, 3)})
AGENTS = Agents(SPACE, 200)
TERMS = [
    Term(["b", "a"], lambda b, a: np.sin(3 * a + 2 * b)),
    Term(["a", "b", "c"], lambda a, b, c: np.cos(a * c + b)),
    Term(["c"], lambda c: c / 4),
]
JOINT = list(itertools.product(range(3), range(2), range(4)))


def total(params):
    return sum(term.function(*(params[name] for name in term.names)) for term in TERMS)


TABLE = np.reshape([total(dict(zip("abc", moves, strict=True))) for moves in JOINT], (3, 2, 4))


def enumerated(q):
    """E[G], and E[G | move] for every agent and move."""
    joint, given = np.einsum("a,b,c->abc", q[0, :3], q[1, :2], q[2]), np.zeros((3, 4))
    for agent, others in enumerate([(1, 2), (0, 2), (0, 1)]):
        given[agent, : TABLE.shape[agent]] = (joint * TABLE).sum(axis=others) / joint.sum(axis=others)
    return (joint * TABLE).sum(), given


def centred(q, expected):
    return (expected - np.sum(q * expected, axis=1, keepdims=True)) * AGENTS.valid


@pytest.fixture
def q(rng):
    q = AGENTS.valid * rng.uniform(0.3, 1, (3, 4))
    return q / q.sum(axis=1, keepdims=True)


def exact(q):
    terms = Terms(TERMS, AGENTS)
    return np.array([terms.conditional([table[..., 0] for table in terms.tables], q, agent) for agent in range(3)])


def assert_fixed_point(q, temperature):
    boltzmann = special.softmax(np.where(AGENTS.valid, -enumerated(q)[1] / temperature, -np.inf), axis=1)
    np.testing.assert_allclose(q, boltzmann, atol=1e-5)


def test_local_terms_give_the_enumerated_expectations(q):
    np.testing.assert_allclose(centred(q, exact(q)), centred(q, enumerated(q)[1]), atol=1e-12)


def test_serial_brouwer_never_raises_the_lagrangian_and_reaches_the_fixed_point(q):
    lagrangians = []
    for agent in list(range(3)) * 40:
        lagrangians.append(enumerated(q)[0] - 0.4 * entropy(q))
        q[agent] = AGENTS.updated(q, exact(q), 0.4, "serial-brouwer", 1.0, 0)[agent]
    assert np.diff(lagrangians).max() < 1e-12
    assert_fixed_point(q, 0.4)


@pytest.mark.parametrize("update", UPDATES)
def test_every_update_settles_at_the_fixed_point(update, q):
    strategy = Collectives(terms=TERMS, update=update, step=0.3, cooling=Cooling(1, start=1.5))
    result = fb.minimize(total, SPACE, 1, seed=0, strategy=strategy)
    q = np.array([np.pad(agent.probabilities, (0, 4 - len(agent.moves))) for agent in result.agents.values()])
    assert_fixed_point(q, 1.5)
    assert result.params == {name: agent.moves[agent.probabilities.argmax()] for name, agent in result.agents.items()}


def test_sampled_expectations_converge_to_the_exact_ones(q, rng):
    def error(count):
        x = AGENTS.sample(q, count, rng)
        values = TABLE[tuple(SPACE.numbers(x).astype(int).T)]
        sums, counts = AGENTS.tally(q, x, np.repeat(values[:, None], 3, axis=1), 0.2)
        return np.abs(sums / np.maximum(counts, 1) - enumerated(q)[1]).max()

    assert error(100_000) < 0.02 < error(100)


def test_the_regression_on_a_grid_narrows_with_q(rng):
    agents = Agents(fb.Space([(0, 1)]), 201)
    narrow = special.softmax(-(((agents.positions - 0.5) / 0.05) ** 2), axis=1)
    broad_counts, narrow_counts = (
        agents.tally(q, np.full((10, 1), 0.5), np.ones((10, 1)), 0.2)[1][0] for q in (agents.uniform, narrow)
    )
    np.testing.assert_allclose(broad_counts, 10 * np.exp(-0.5 * ((agents.positions[0] - 0.5) / 0.2) ** 2), rtol=0.05)
    assert narrow_counts.sum() < broad_counts.sum() / 5


def test_no_move_falls_far_below_the_floor(q):
    assert AGENTS.updated(q, exact(q), 1e-9, "nearest-newton", 0.5, 1e-3)[AGENTS.valid].min() > 0
    assert AGENTS.updated(q, exact(q), 1e-9, "brouwer", 1, 1e-3)[AGENTS.valid].min() == pytest.approx(1e-3, rel=0.01)


DIGITS = {f"n{i}": fb.Integer(0, 3) for i in range(10)}


def mismatches(params):
    return [float(value != i % 4) for i, value in enumerate(params.values())]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"update": "gradient"},
        {"update": "brouwer"},
        {"cooling": Cooling(0.9)},
        {"utility": "wonderful-life"},
        {"utility": mismatches, "update": "serial-brouwer"},
        {"terms": [Term([f"n{i}"], lambda n, i=i: n != i % 4) for i in range(10)], "exact": False},
    ],
)
def test_every_variant_solves_a_separable_problem_without_repeats(options):
    strategy = Collectives(**options)
    result = fb.minimize(
        lambda p: sum(mismatches(p)), DIGITS, 900, seed=0, noisy=False, strategy=strategy, stop=fb.Target(0)
    )
    assert result.value == 0
    assert len({repr(trial.params) for trial in result.trials}) == result.nfev


def test_wonderful_life_spends_the_budget_on_clamped_copies():
    trials = fb.minimize(
        lambda p: sum(p.values()), DIGITS, 22, seed=0, noisy=True, strategy=Collectives(utility="wonderful-life")
    ).trials
    assert len(trials) == 22
    base = trials[0].params
    for trial in trials[1:8]:
        assert "clamped" in trial.origin
        assert sum(trial.params[name] != base[name] for name in base) == 1


def test_defaults_are_invariant_to_units_and_report_sensitivity():
    space = {**DIGITS, "idle": fb.Integer(0, 3)}
    plain, scaled = (
        fb.minimize(
            lambda p, k=k: k * sum(mismatches(p)[:10]), space, 300, seed=0, strategy=Collectives(cooling=cooling)
        )
        for k, cooling in ((1, Cooling(0.98)), (2.0**-70, Cooling(0.98)))
    )
    assert [t.params for t in plain.trials] == [t.params for t in scaled.trials]
    assert plain.agents["idle"].probabilities.sum() == pytest.approx(1)
    assert np.mean([plain.agents[name].sensitivity for name in DIGITS]) > plain.agents["idle"].sensitivity


@pytest.mark.parametrize("exactly", [False, True])
def test_multipliers_enforce_a_constraint(exactly):
    space = {name: fb.Integer(0, 9) for name in "abcd"}
    gains = [Term([name], lambda n, k=k: -k * n) for k, name in enumerate(space, 1)]
    constraints = [Term(["a", "d"], lambda a, d: a + d - 10), Term(["b", "c"], lambda b, c: [b - 3, c - b - 2])]
    strategy = Collectives(terms=gains, exact=exactly, constraints=constraints)
    result = fb.minimize(
        lambda p: -np.dot([1, 2, 3, 4], list(p.values())), space, 2 if exactly else 500, seed=0, strategy=strategy
    )
    a, b, c, d = result.params.values()
    assert (a + d <= 10, b <= 3, c - b <= 2) == (True,) * 3
    assert result.value <= -52  # the optimum is -58, and ignoring the constraints gives -90


def test_a_lost_memory_is_rebuilt_from_the_trials():
    loop = fb.BOLoop(DIGITS, seed=0, strategy="collectives")
    loop.run(lambda p: sum(mismatches(p)), 200)
    loop._study.memory, loop.budget = {}, 260
    assert np.mean([sum(mismatches(trial.params)) for trial in loop.ask_batch(20)]) < 6  # 7.5 at random


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"update": "newton"}, "nearest-newton"),
        ({"terms": [Term(["z"], abs)]}, '"z"'),
        ({"terms": [Term(["a"], lambda a: 1 / a)]}, "ZeroDivisionError"),
        ({"terms": TERMS, "utility": "wonderful-life"}, "either"),
        ({"utility": lambda params: [1]}, "each of the 3"),
    ],
)
def test_bad_settings_are_explained(options, words):
    with pytest.raises(fb.FbmcoError, match=words):
        fb.minimize(total, SPACE, 20, strategy=Collectives(**options))


def test_neither_a_target_nor_a_reopened_study_gives_an_infeasible_answer(tmp_path):
    strategy = Collectives(constraints=[Term(["a"], lambda a: 2 - a)])
    options = {"seed": 0, "strategy": strategy, "stop": fb.Target(1), "storage": tmp_path / "s.db"}
    assert fb.minimize(lambda p: p["a"], {"a": fb.Integer(0, 4)}, 9, **options).params == {"a": 2}
    reopened = fb.BOLoop.open(tmp_path / "s.db")
    assert reopened.result().params == reopened.result().best_observed.params == {"a": 2}
    assert all(trial.feasible == (trial.params["a"] >= 2) for trial in reopened.trials)
    assert all(trial.feasible for trial in fb.BOLoop.open(tmp_path / "s.db", strategy="auto").trials)


def test_a_target_is_noticed_when_an_earlier_trial_reaches_it_late():
    loop = fb.BOLoop(
        {"a": fb.Integer(0, 99)}, noisy=False, strategy=Collectives(constraints=[Term(["a"], lambda a: 2 - a)])
    )
    slow = loop.ask(fixed={"a": 2})
    loop.tell({"a": 0}, 0)
    result = loop.run(lambda p: 50, 9, stop=fb.Target(2), callback=lambda t: slow.value or loop.tell(slow, 2))
    assert (result.stop_reason, result.nfev) == ("target", 3)
