"""Any GPyTorch or BoTorch model as a surrogate. Only `surrogate` can be imported without loading torch."""
