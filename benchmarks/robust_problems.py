"""Design problems whose spread depends on the design and whose coarse levels mislead."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.robust_problem import RobustProblem

MODEL_ERRORS = (1.0, 0.25, 0.0)


def _absorber(x: np.ndarray, z: np.ndarray, level: int) -> list[np.ndarray]:
    """The mean square motion of a structure with a tuned absorber, over a band of frequencies.

    The design is the absorber's frequency and damping. A level is a midpoint rule over the band.
    """
    tuning, damping = x[0] * (1 + 0.03 * z[0]), x[1] * np.exp(0.15 * z[1])
    points = (6, 16, 64)[level]
    ratio = (0.6 + 0.8 * (np.arange(points) + 0.5) / points)[:, None]
    link = tuning**2 + 2j * damping * tuning * ratio
    stiffness = 1 - ratio**2 + 0.1j * ratio - 0.2 * ratio**2 * link / (link - ratio**2)
    return [np.mean(np.abs(stiffness) ** -2, axis=0)]


def _fin(x: np.ndarray, z: np.ndarray, level: int) -> list[np.ndarray]:
    """The root temperature of a cooling fin of four thicknesses, whose volume is limited.

    Conductivity and the film coefficient, which falls along it, are uncertain. A level is a mesh,
    and the coarser ones flatten that fall.
    """
    cells, decay = (4, 12, 40)[level], 2.5 * (1 - MODEL_ERRORS[level])
    conductance = np.zeros(x.shape[1])
    for cell in range(cells - 1, -1, -1):
        place = (cell + 0.5) / cells
        film = 5 * np.exp(-decay * (place - 0.1) + 0.05 * z[0] + 0.1 * z[1] * (place - 0.5))
        across = x[4 * cell // cells] * np.exp(0.04 * z[2]) * cells
        conductance = 1 / (1 / (conductance + film / cells) + 1 / across)
    return [1 / conductance, x.mean(axis=0) - 0.5]


def _stepped_beam(x: np.ndarray, z: np.ndarray, level: int) -> list[np.ndarray]:
    """A cantilever of six heights, with limits on its tip's deflection and its root's stress.

    It carries a tip load and a distributed one. A level is a rule for the bending integral.
    """
    cells = (6, 24, 96)[level]
    arms = (1 - np.arange(cells) / cells)[:, None]
    moments = (1 + 0.15 * z[0]) * arms + (1 + 0.3 * z[1]) * arms**2 / 2
    heights = np.repeat(x, cells // 6, axis=0)
    deflection = np.mean(moments * arms / heights**3, axis=0) * np.exp(0.05 * z[2])
    return [x.mean(axis=0), deflection / 0.6 - 1, moments[0] / x[0] ** 2 / 1.2 - 1]


ABSORBER = RobustProblem("Absorber", _absorber, (1.2, 0.45), (0.5, 0.1), (1.5, 0.6))
FIN = RobustProblem("Fin", _fin, (0.3,) * 4, (0.05,) * 4, (1.5,) * 4, normals=3)
BEAM = RobustProblem("Stepped beam", _stepped_beam, (0.7,) * 6, (0.2,) * 6, (2.0,) * 6, normals=3)
OWN = (ABSORBER, FIN, BEAM)


def disguised(
    name: str,
    outputs: Callable[..., list[np.ndarray]],
    start: tuple[float, ...],
    box: tuple[float, float],
    spreads: tuple[float, ...],
) -> RobustProblem:
    """A deterministic problem, given skewed noise that varies with the design, and three levels.

    The coarsest level sees the design shifted by a twentieth of the box, and other noise.
    """
    size, width = len(start), box[1] - box[0]
    pattern = np.cos(2.4 * np.arange(size))[:, None]

    def responses(x: np.ndarray, z: np.ndarray, level: int) -> list[np.ndarray]:
        error = MODEL_ERRORS[level]
        phase = 6 * np.sum(pattern * x, axis=0) / width / np.sqrt(size)
        noise = (1 + 0.4 * np.sin(phase)) * (z[0] + 0.1 * z[0] ** 2) + 0.5 * np.cos(phase) * z[1]
        noise = (1 - 0.15 * error) * noise + 0.15 * error * z[1]
        exact = outputs(*(x + error * width / 20 * pattern))
        return [value + spread * noise for value, spread in zip(exact, spreads, strict=True)]

    return RobustProblem(name, responses, start, (box[0],) * size, (box[1],) * size)


def chain(size: int) -> RobustProblem:
    """Masses on a stiffening chain are drawn to targets, while their mean square is limited."""

    def outputs(*x: np.ndarray) -> list[np.ndarray]:
        positions = np.array(x)
        pulls = positions - (1 + 0.5 * np.sin(np.arange(size)))[:, None]
        energy = np.sum(np.cosh(pulls) - 1, axis=0) + np.sum(
            np.diff(positions, axis=0) ** 2, axis=0
        )
        return [10 * energy / size, np.mean(positions**2, axis=0) - 0.6]

    return disguised(f"Chain of {size}", outputs, (-0.5,) * size, (-2.0, 2.0), (0.15, 0.0))
