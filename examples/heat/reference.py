"""The plate's statistics by other means: a Fourier series in space, Sobol points in probability.

It shares no code with plate.py, scikit-fem or mlouu.
"""

import numpy as np
from scipy import linalg, optimize, stats

TEMPERATURE_LIMIT = 100.0
TERMS = 20

_nodes, _weights = np.polynomial.legendre.leggauss(64)
X, WEIGHTS = (_nodes + 1) / 2, _weights / 2
# T = sum a_ij sin((i + 1/2) pi x) cos(j pi y) meets the conditions on all four edges.
_along, _across = np.pi * (np.arange(TERMS)[:, None] + 0.5), np.pi * np.arange(TERMS)[:, None]
SINES, SINE_SLOPES = np.sin(_along * X), _along * np.cos(_along * X)
COSINES, COSINE_SLOPES = np.cos(_across * X), -_across * np.sin(_across * X)
LOAD = np.kron(
    SINES @ (WEIGHTS * stats.norm.pdf(X, 0.7, 0.05)),
    COSINES @ (WEIGHTS * stats.norm.pdf(X, 0.5, 0.05)),
)


def _products(functions):
    return (functions[:, None] * functions * WEIGHTS).reshape(TERMS**2, -1)


def temperature(root, tip, xi):
    """The chip's temperature by Ritz's method, for the field's coefficients xi (3, 3)."""
    field = COSINES[:3].T @ (0.2 * xi / (1 + np.add.outer(range(3), range(3)))) @ COSINES[:3]
    conductance = 20 * np.exp(field) * 1e-3 * (root + (tip - root) * X[:, None])
    matrix = _products(SINE_SLOPES) @ conductance @ _products(COSINES).T
    matrix += _products(SINES) @ conductance @ _products(COSINE_SLOPES).T
    matrix = matrix.reshape((TERMS,) * 4).transpose(0, 2, 1, 3).reshape(TERMS**2, -1)
    return 3.0 * LOAD @ linalg.cho_solve(linalg.cho_factor(matrix), LOAD)


def statistics(root, tip, samples=512, seed=0):
    """The mean and sigma of the chip's temperature."""
    points = stats.norm.ppf(stats.qmc.Sobol(9, seed=seed).random(samples)).reshape(-1, 3, 3)
    # The constant mode only scales the temperature, by exp(-0.2 xi), whose moments are known.
    points[:, 0, 0] = 0
    values = np.array([temperature(root, tip, xi) for xi in points])
    mean, square = np.exp(0.02) * values.mean(), np.exp(0.08) * np.mean(values**2)
    return mean, np.sqrt(square - mean**2)


def optimum(samples=128):
    """The answer of optimize.in. Temperature goes as 1 / thickness, so only the taper is free."""

    def scale(taper):
        return np.dot((1, 3), statistics(1 + taper, 1 - taper, samples)) / TEMPERATURE_LIMIT

    found = optimize.minimize_scalar(scale, bounds=(0, 0.9), options={"xatol": 0.003})
    return found.fun * (1 + found.x), found.fun * (1 - found.x)


if __name__ == "__main__":
    print("temperature: mean {:.2f}, sigma {:.2f}".format(*statistics(2, 2)))
    root, tip = optimum(512)
    print(f"optimum: root {root:.2f}, tip {tip:.2f}; mass {39 * (root + tip) / 2:.2f}")
