"""Textbook design problems, made uncertain by manufacturing tolerances and given coarse levels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.robust_problem import RobustProblem
from benchmarks.robust_problems import MODEL_ERRORS


def _toleranced(
    name: str,
    outputs: Callable[..., list[np.ndarray]],
    start: tuple[float, ...],
    lower: tuple[float, ...],
    upper: tuple[float, ...],
    tolerance: float,
) -> RobustProblem:
    """Each variable is off by a share of itself, drawn from three normals.

    The coarsest level stretches the variables by up to 10%, and mixes the normals differently.
    """
    places = np.arange(len(start))[:, None]
    stretch = 0.1 * np.sin(1 + 2.4 * places)

    def responses(x: np.ndarray, z: np.ndarray, level: int) -> list[np.ndarray]:
        error = MODEL_ERRORS[level]
        mixing = np.cos(1.3 * (places + 1) * np.arange(1, 4) + 0.15 * error)
        return outputs(*(x * (1 + error * stretch) * (1 + tolerance * mixing @ z)))

    return RobustProblem(name, responses, start, lower, upper, normals=3)


def _truss(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    stiffness = np.sqrt(2) * a**2 + 2 * a * b
    stresses = (np.sqrt(2) * a + b) / stiffness, b / stiffness, 1 / (np.sqrt(2) * b + a)
    return [2 * np.sqrt(2) * a + b, *(stress - 1 for stress in stresses)]


def _spring(wire: np.ndarray, coil: np.ndarray, turns: np.ndarray) -> list[np.ndarray]:
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        100 * (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
    ]


def _vessel(
    shell: np.ndarray, head: np.ndarray, radius: np.ndarray, length: np.ndarray
) -> list[np.ndarray]:
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = np.pi * radius**2 * (length + 4 * radius / 3)
    walls = 0.0193 * radius / shell - 1, 0.00954 * radius / head - 1
    return [cost / 6000, *walls, 1 - volume / 1296000]


def _branin(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return [valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10]


def _beale(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    return [sum((c - a + a * b**k) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), start=1))]


def _hs35(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> list[np.ndarray]:
    square = 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c
    return [9 - 8 * a - 6 * b - 4 * c + square, a + b + 2 * c - 3]


def _five_sections(*heights: np.ndarray) -> list[np.ndarray]:
    flexibility = sum(k / h**3 for k, h in zip((61, 37, 19, 7, 1), heights, strict=True))
    return [0.0624 * sum(heights), flexibility - 1]


CLASSICS = (
    _toleranced("Three-bar truss", _truss, (0.3, 0.9), (0.1, 0.1), (1.5, 1.5), 0.03),
    _toleranced("Branin", _branin, (5, 10), (1, 0.5), (5.5, 15), 0.05),
    _toleranced("Beale", _beale, (1, 0.2), (0.5, 0.05), (4.5, 2), 0.03),
    _toleranced("Spring", _spring, (0.08, 0.7, 8), (0.05, 0.25, 2), (0.15, 1.3, 15), 0.005),
    _toleranced("HS35", _hs35, (2, 2, 2), (0.05,) * 3, (3,) * 3, 0.04),
    _toleranced("Vessel", _vessel, (2, 1, 50, 100), (0.5, 0.2, 30, 20), (3, 2, 80, 200), 0.01),
    _toleranced("Five sections", _five_sections, (7,) * 5, (1,) * 5, (10,) * 5, 0.02),
)
