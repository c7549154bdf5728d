"""Problem 18 on four levels, as a `python vectorized` interface."""

import numpy as np


def evaluate(inputs):
    x, xi, level = inputs["x"], inputs["xi"], inputs["level"]
    exact = np.where(x <= 3, (x - 2) ** 2, 2 * np.log(np.maximum(x, 3) - 2) + 1)
    factor = np.choose(level - 1, [1.5, 1.2 + x / 60, 1.1, 1.0])
    return {"f": exact + factor * xi * xi * xi, "c": 0.8 * np.log(1.5) * (x - 1) - exact}
