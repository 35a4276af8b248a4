"""A study's result: the choice of its answer, and its presentation."""
