"""The link's steady state from phasors and Gauss quadrature, without ngspice or mlouu."""

import numpy as np
from scipy import optimize

OMEGA = 2 * np.pi * 125e3
CURRENT_LIMIT = 450.0


def responses(c_tx, c_rx, dev_c_tx, dev_c_rx, dev_l_tx, dev_l_rx, coupling):
    """The load's power in mW and the drive's RMS current in mA."""
    coil_tx, coil_rx = (1j * OMEGA * 100e-6 * (1 + dev / 100) for dev in (dev_l_tx, dev_l_rx))
    mutual = coupling * np.sqrt(coil_tx * coil_rx)
    load = 1 / (1e-3 + 1j * OMEGA * c_rx * 1e-9 * (1 + dev_c_rx / 100))
    receiver = 1 + coil_rx + load
    transmitter = 4 + coil_tx + 1 / (1j * OMEGA * c_tx * 1e-9 * (1 + dev_c_tx / 100))
    current = 5 / np.sqrt(2) / (transmitter - mutual**2 / receiver)
    return abs(current * mutual / receiver * load) ** 2, 1000 * abs(current)


def statistics(c_tx, c_rx, order=8):
    """{response: (mean, sigma)}, by a tensor rule over the five uncertain variables."""
    normal, uniform = (
        np.polynomial.hermite_e.hermegauss(order),
        np.polynomial.legendre.leggauss(order),
    )
    capacitor, coil = (2 * uniform[0], uniform[1]), (0.7 * normal[0], normal[1])
    rules = [capacitor, capacitor, coil, coil, (0.1 + 0.01 * uniform[0], uniform[1])]
    nodes, weights = (np.meshgrid(*part) for part in zip(*rules, strict=True))
    weight, found = np.prod(weights, axis=0), {}
    for name, values in zip(("power", "current"), responses(c_tx, c_rx, *nodes), strict=True):
        mean = np.average(values, weights=weight)
        found[name] = mean, np.sqrt(np.average((values - mean) ** 2, weights=weight))
    return found


def goals(design):
    """The objective and the constraint of optimize.in."""
    found = statistics(*design)
    return np.dot((1, -2), found["power"]), np.dot((1, 3), found["current"])


def optimum():
    limit = {"type": "ineq", "fun": lambda design: CURRENT_LIMIT - goals(design)[1]}
    found = optimize.minimize(
        lambda design: -goals(design)[0],
        (16.2, 16.2),
        method="SLSQP",
        bounds=[(15, 16.5), (14.5, 16.5)],
        constraints=limit,
    )
    return found.x


if __name__ == "__main__":
    for name, (mean, sigma) in statistics(16.2, 16.2).items():
        print(f"{name}: mean {mean:.2f}, sigma {sigma:.2f}")
    best = optimum()
    print("optimum: c_tx {:.3f}, c_rx {:.3f}; goals {:.2f}, {:.2f}".format(*best, *goals(best)))
