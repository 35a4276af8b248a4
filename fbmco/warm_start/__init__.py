"""Warm starts from user priors and from earlier studies."""
