"""Private helpers that every layer may use: checks, messages, type aliases, and isolation from the user's process."""
