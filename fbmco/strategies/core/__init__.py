"""What every strategy builds on: the interface, the history, the initial design, and screening of candidates."""
