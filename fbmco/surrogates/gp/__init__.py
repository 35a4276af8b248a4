"""The built-in Gaussian process, in closed form on LAPACK."""
