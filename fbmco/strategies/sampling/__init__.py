"""Strategies that draw from a search distribution q."""
