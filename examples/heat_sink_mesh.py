"""Place two coolers on a heated plate, with the size of the mesh as a fidelity and seconds as the budget."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fbmco as fb

HEATERS = [(0.25, 0.3, 1.0), (0.7, 0.75, 1.5), (0.8, 0.2, 0.7)]  # x, y and power


def spot(cells, x, y, width):
    """Return a Gaussian of unit integral at the centres of the cells."""
    centres = (np.arange(cells) + 0.5) / cells
    squares = (centres[:, None] - x) ** 2 + (centres[None, :] - y) ** 2
    return np.exp(-squares / (2 * width**2)).ravel() / (2 * np.pi * width**2)


def peak_temperature(params):
    """Solve -∇²T + cooling · T = heating on the unit square, by finite volumes with insulated edges."""
    cells = params["cells"]
    line = sparse.diags([-1.0, np.r_[1.0, np.full(cells - 2, 2.0), 1.0], -1.0], [-1, 0, 1], shape=(cells, cells))
    cooling = 0.5 + 10 * sum(spot(cells, params[f"x{i}"], params[f"y{i}"], 0.08) for i in (1, 2))
    heating = sum(power * spot(cells, x, y, 0.06) for x, y, power in HEATERS)
    return spsolve((sparse.kronsum(line, line) * cells**2 + sparse.diags(cooling)).tocsc(), heating).max()


if __name__ == "__main__":
    space = {name: fb.Real(0, 1) for name in ("x1", "y1", "x2", "y2")}
    space["cells"] = fb.Fidelity(fb.Integer(16, 256, log=True))
    result = fb.minimize(peak_temperature, space, budget=fb.Cost(6))
    print(result)
    print("Cells along each side:", [trial.params["cells"] for trial in result.trials])
