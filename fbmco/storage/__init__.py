"""A study in a SQLite file."""
