"""The strategies that draw from a search distribution q, one file a method, on a shared `base`."""
