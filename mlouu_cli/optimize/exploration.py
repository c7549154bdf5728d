"""The evaluations that would most reduce the doubt about the optimum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlouu_cli.optimize.process import Process, Sites
from mlouu_cli.optimize.space import Region

CANDIDATES = 160
NEAREST, FARTHEST = 0.5, 40.0
"""Candidates' distances, in units of that at which curvature first shows above the noise."""


@dataclass(frozen=True)
class Interest:
    """The loss trace(weights @ covariance) of a process's value and gradient at the centre."""

    process: Process
    weights: np.ndarray
    """(n + 1, n + 1)"""


def candidate_steps(
    interests: list[Interest], region: Region, random: np.random.Generator
) -> np.ndarray:
    """Random steps (c, n) in the region, in opposite pairs, longer where the outputs are flat."""
    size = len(region.lower)
    bowl = np.eye(size) / (FARTHEST * region.radius) ** 2
    for interest in interests:
        curvatures, axes = np.linalg.eigh(interest.process.hessian)
        bowl += (axes * np.abs(curvatures) / 2) @ axes.T
    curvatures, axes = np.linalg.eigh(bowl)
    widths = 1 / np.sqrt(np.maximum(curvatures, 1e-16 * curvatures[-1]))
    directions = random.standard_normal((CANDIDATES // 2, size))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    distances = NEAREST * (FARTHEST / NEAREST) ** random.random((len(directions), 1))
    steps = distances * directions * np.minimum(widths, region.radius) @ axes.T
    steps /= np.maximum(1.0, np.linalg.norm(steps, axis=1, keepdims=True) / region.radius)
    return region.pull_in(np.vstack([steps, -steps]))


def most_informative(interests: list[Interest], sites: Sites, count: int) -> list[int]:
    """Picks `count` of the sites, each for the largest fall of the loss given those before it.

    An evaluation at z with variance v lowers a covariance C by C[:, z] C[z, :] / v, whatever its
    value turns out to be.
    """
    first = sites.offsets.shape[1] + 1
    states = [
        (each.weights, each.process.predict(sites)[1], each.process.scatter(sites))
        for each in interests
    ]
    chosen: list[int] = []
    # Noise at the centre averages out, but the same far point would repeat the same model error.
    open_sites = np.ones(len(sites.offsets), bool)
    while len(chosen) < count and open_sites.any():
        falls = np.zeros(len(open_sites))
        for weights, covariance, scatter in states:
            links = covariance[:first, first:]
            variances = np.maximum(np.diag(covariance)[first:], 0.0) + scatter
            falls += np.sum(links * (weights @ links), axis=0) / variances
        best = int(np.argmax(np.where(open_sites, falls, -np.inf)))
        chosen.append(best)
        open_sites[best] = not sites.offsets[best].any() and not sites.shared[best]
        for _, covariance, scatter in states:
            column = covariance[first + best].copy()
            covariance -= np.outer(column, column / (max(column[first + best], 0) + scatter[best]))
    return chosen
