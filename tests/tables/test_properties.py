"""A stored study under random edits, against a plain list of what it should hold."""

import random
from dataclasses import dataclass, field

import pytest

import fbmco as fb
from fbmco.errors import InvalidValue, NoResult


@dataclass
class Entry:
    params: dict
    state: str = "pending"
    value: float | None = None
    earlier: list = field(default_factory=list)

    def end(self, state, value=None, params=None):
        if self.state != "pending" or params not in (None, self.params):
            self.earlier.append((self.state, self.value, self.params))
        self.state, self.value, self.params = state, value, params or self.params


class Model:
    def __init__(self, rng):
        self.rng, self.entries = rng, []
        self.choices, self.high, self.limit, self.extras = ["a", None, (1, 2)], 1.0, 9.0, []

    def space(self):
        parameters = {"x": fb.Real(0, self.high), "c": fb.Categorical(self.choices)}
        parameters |= {name: fb.Integer(0, 3) for name in self.extras}
        return fb.Space(parameters, [fb.Linear({"x": 1}, upper=self.limit)])

    def random_params(self):
        rng = self.rng
        return {"x": 2 * rng.random(), "c": rng.choice(self.choices)} | dict.fromkeys(self.extras, 1)

    def random_outcome(self):
        return self.rng.choice([("failed", None), *(("done", self.rng.gauss()) for _ in range(4))])

    def ask(self, loop):
        for trial in loop.ask_batch(self.rng.randint(1, 2)):
            assert trial.params["x"] <= min(self.high, self.limit + 1e-12)
            self.entries.append(Entry(trial.params))

    def tell_new(self, loop):
        params, (state, value) = self.random_params(), self.random_outcome()
        loop.tell(params, value)
        self.entries.append(Entry(params, state, value))

    def tell(self, loop):
        number, (state, value) = self.rng.randrange(len(self.entries)), self.random_outcome()
        entry, params = self.entries[number], self.rng.choice([None, self.random_params()])
        if entry.state == "pending" or (entry.state, state) == ("failed", "done"):
            loop.tell(number, value, params=params)
            entry.end(state, value, params)
        else:
            with pytest.raises(InvalidValue, match="already told"):
                loop.tell(number, value, params=params)

    def correct(self, loop):
        number, (state, value) = self.rng.randrange(len(self.entries)), self.random_outcome()
        params = self.rng.choice([None, self.random_params()])
        loop.correct(number, value, params=params)
        self.entries[number].end(state, value, params)

    def exclude(self, loop):
        number = self.rng.randrange(len(self.entries))
        loop.exclude(number)
        self.entries[number].end("excluded")

    def update(self, loop):
        rng = self.rng
        self.choices = rng.sample(["a", None, (1, 2), 7], rng.randint(1, 4))
        self.high, self.limit = rng.choice([0.5, 2.0]), rng.choice([0.3, 9.0])
        if rng.random() < 0.3:
            self.extras.append(f"n{len(self.extras)}")
        loop.update_space(self.space(), fill=dict.fromkeys(self.extras, 2))
        for entry in self.entries:
            if entry.params["c"] in self.choices:
                entry.params = dict.fromkeys(self.extras, 2) | entry.params

    def check(self, loop, sign):
        held = [
            Entry(t.params, t.state, t.value, [(c.state, c.value, c.params) for c in t.corrections])
            for t in loop.trials
        ]
        assert held == self.entries
        ranked = sorted(
            (entry.params["x"] > self.limit + 1e-12, sign * entry.value, number)
            for number, entry in enumerate(self.entries)
            if entry.state == "done" and entry.params["c"] in self.choices and entry.params["x"] <= self.high
        )
        if not ranked:
            with pytest.raises(NoResult):
                loop.result()
            return
        result, (infeasible, _, number) = loop.result(), ranked[0]
        assert (result.number, result.value, result.feasible) == (number, self.entries[number].value, not infeasible)
        assert result.nfev == sum(entry.state in ("done", "failed") for entry in self.entries)


@pytest.mark.parametrize("seed", range(6))
def test_a_stored_study_holds_what_it_was_told(seed, tmp_path):
    rng, path = random.Random(seed), tmp_path / "s.db"
    model, sign = Model(rng), rng.choice([1, -1])
    options = {"direction": "minimize" if sign == 1 else "maximize", "seed": seed, "noisy": False}
    loops = [fb.BOLoop(model.space(), storage=path, **options), fb.BOLoop.open(path)]
    model.ask(loops[0])
    for _ in range(40):
        which = rng.randrange(2)
        if rng.random() < 0.2:
            loops[which] = fb.BOLoop.open(path) if rng.random() < 0.5 else fb.BOLoop(model.space(), storage=path)
        edits = [model.ask, model.tell, model.tell, model.tell_new, model.correct, model.exclude, model.update]
        rng.choice(edits)(loops[which])
        model.check(rng.choice(loops), sign)
