"""Rosenbrock's function plus a hundredth of a three-level Ishigami function."""

import numpy as np

SCALE = 0.01
# mean + 3 sigma of the finest Ishigami level. Taking it off makes the optimal objective 0.
OFFSET = 12.37934


def evaluate(inputs):
    x1, x2, level = inputs["x1"], inputs["x2"], inputs["level"]
    z1, z2, z3 = inputs["z1"], inputs["z2"], inputs["z3"]
    share = np.choose(level - 1, [0.6, 0.85, 1.0])
    coupling = np.where(level == 1, 0.9, 0.1 * z3**2) * z3**2
    ishigami = np.sin(z1) * (1 + coupling) + 5 * share * np.sin(z2) ** 2
    return {
        "f": 100 * (x2 - x1**2) ** 2 + (x1 - 1) ** 2 + SCALE * (ishigami - OFFSET),
        "c1": (x1 - 1) ** 3 + 1 - x2,
        "c2": x1 + x2 - 2,
    }
