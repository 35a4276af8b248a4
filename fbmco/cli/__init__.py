"""The `fbmco` command."""
