"""A `reason`, an `origin` and `diagnostics` are for people, so no text in them changes what the code does."""

import pytest

import fbmco as fb
from fbmco.strategies import Proposal, Strategy
from tests.problems import SQUARE, bowl, noisy, params_of

LOOK_ALIKES = {
    **dict.fromkeys(["q", "restart", "local", "parts", "left trial", "expected cost", "earlier notes"], "mine"),
    **dict.fromkeys(["steps of a whole run", "breaks a constraint", "breaks the strategy's constraints by"], 7),
}


class Labelled(Strategy):
    def __init__(self, origin, diagnostics):
        self.origin, self.diagnostics = origin, diagnostics

    def propose(self, history, count, memory, rng):
        return Proposal(history.random_points(1, rng), self.origin, diagnostics=self.diagnostics)


@pytest.mark.parametrize("origin", ["told", "design", "guess", "final replicate", "local"])
def test_a_strategys_labels_change_neither_the_answer_nor_later_trials(origin, tmp_path):
    def outcome(strategy, path):
        options = {"seed": 0, "strategy": strategy, "storage": path, "replicate": fb.Replicate(each=2)}
        fb.minimize(noisy(bowl, 0.01), SQUARE, 16, **options)
        loop = fb.BOLoop.open(path, strategy="auto")
        result = loop.result()
        assert loop.trials[-2].diagnostics == strategy.diagnostics
        return result.number, result.value, result.stderr, result.q, loop.ask().params, params_of(loop)

    assert outcome(Labelled(origin, LOOK_ALIKES), tmp_path / "a.db") == outcome(Labelled("mine", {}), tmp_path / "b.db")


def test_a_users_reason_is_not_taken_for_ours():
    loop = fb.BOLoop(SQUARE, goals={"loss": fb.Minimize()}, steps=3)
    loop.tell([0, 0], {"loss": 1})
    loop.fail([0, 1], "the reading at step 2 is not finite")
    assert "NaN" not in str(loop.result())
    loop.exclude(loop.tell([1, 1], {"loss": 0}), "broken objective lens")
    loop.update_goals({"loss": fb.Minimize(upper=5)})
    assert (loop.trials[2].state, loop.result().value) == ("excluded", 1)
