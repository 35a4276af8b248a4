"""`BOLoop` and `minimize`: asking for trials, running them, and stopping."""
