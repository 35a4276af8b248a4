"""`BOLoop`, `minimize`, results, stopping rules and running evaluations."""
