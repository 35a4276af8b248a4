"""Monte Carlo optimisation: the papers' claims, and fit-based sampling."""

from benchmarks import fit_based, harness, sampling

if __name__ == "__main__":
    harness.main(__doc__, sampling.EXPERIMENTS + fit_based.EXPERIMENTS)
