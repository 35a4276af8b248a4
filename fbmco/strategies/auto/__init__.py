"""The default strategy: global Bayesian optimisation and a trust region on one schedule, with restarts."""
