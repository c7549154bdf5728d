"""Steady heat conduction in a plate, by linear finite elements from scikit-fem.

    python3 plate.py PARAMETERS RESULTS

Both files are JSON and hold a whole batch of simulations, because importing scikit-fem takes far
longer than a solve on a coarse mesh.

The plate is a square of side 100 mm, which is 1 here. Its edge x = 0 is held at temperature 0 and
the others are insulated. A chip heats it:  -div(k t grad T) = POWER * chip.
"""

import functools
import json
import sys
from pathlib import Path

import numpy as np
import skfem
from skfem.helpers import dot, grad

POWER = 3.0  # W
CONDUCTIVITY = 20.0  # the median, W / (m K)
GRAMS_PER_MM = 39.0  # of thickness
MODES = [(i, j) for i in range(3) for j in range(3)]


@skfem.LinearForm
def chip(v, w):
    """A Gaussian footprint of width 5 mm and integral 1."""
    distance = np.hypot(w.x[0] - 0.7, w.x[1] - 0.5)
    return v * np.exp(-((distance / 0.05) ** 2) / 2) / (2 * np.pi * 0.05**2)


@skfem.BilinearForm
def conduction(u, v, w):
    return w.conductance * dot(grad(u), grad(v))


@functools.cache
def discretize(cells):
    """What all simulations on a mesh share."""
    lines = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(lines, lines), skfem.ElementTriP1())
    x, y = np.asarray(basis.global_coordinates())
    # The logarithm of the conductivity is a cosine series with standard normal coefficients.
    modes = [0.2 / (1 + i + j) * np.cos(i * np.pi * x) * np.cos(j * np.pi * y) for i, j in MODES]
    cooled = basis.get_dofs(lambda point: point[0] == 0)
    return basis, x, np.array(modes), chip.assemble(basis), cooled


def simulate(values):
    basis, x, modes, load, cooled = discretize(values["cells"])
    field = np.tensordot([values[f"xi_{i}{j}"] for i, j in MODES], modes, 1)
    thickness = 1e-3 * (values["root"] * (1 - x) + values["tip"] * x)
    matrix = conduction.assemble(basis, conductance=CONDUCTIVITY * np.exp(field) * thickness)
    temperature = skfem.solve(*skfem.condense(matrix, POWER * load, D=cooled))
    return {
        "mass": GRAMS_PER_MM * (values["root"] + values["tip"]) / 2,
        "temperature": float(load @ temperature),  # the mean over the chip's footprint
    }


def main(parameters, results):
    batch = json.loads(Path(parameters).read_text())
    cases = ({item["label"]: item["value"] for item in case["variables"]} for case in batch)
    Path(results).write_text(json.dumps([{"functions": simulate(case)} for case in cases]))


if __name__ == "__main__":
    main(*sys.argv[1:])
