"""The model of noise: how large it is in each place, which readings are blunders, and whether the objective changed."""
