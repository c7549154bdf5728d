"""A cantilever of width w and thickness t under the loads X and Y, on three levels."""

import numpy as np

MOST_DISPLACEMENT = 2.2535


def evaluate(inputs):
    w, t = inputs["w"], inputs["t"]
    strength, modulus, x, y = inputs["R"], inputs["E"], inputs["X"], inputs["Y"]
    error = np.choose(inputs["level"] - 1, [1.0, 0.25, 0.0])
    stress = 600 * ((1 - 0.3 * error) * y / (w * t**2) + (1 + 0.3 * error) * x / (w**2 * t))
    down, across = y / t**2, x / w**2
    bending = (1 - error) * np.hypot(down, across) + 0.8 * error * (down + across)
    return {
        "area": w * t,
        "stress": stress / strength - 1,
        "displacement": 4e6 / (modulus * w * t) * bending / MOST_DISPLACEMENT - 1,
    }
