"""Our own Gaussian process, in closed form on LAPACK. `model` is the surrogate, and the rest are its parts."""
