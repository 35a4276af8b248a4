"""Speed and search quality. Run each module as `python -m benchmarks.NAME` from the project's root."""

import os

# Set before NumPy loads, so that runs side by side do not compete and their times compare.
for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(pool, "1")
