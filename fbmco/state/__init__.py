"""The state of a study in a process: its problem and its trials, and the ways to change them."""
