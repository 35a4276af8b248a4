"""Probability Collectives: the `strategy`, its `settings`, and its `state` between asks."""
