"""Keeping away from designs at which the simulator fails."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from mlouu_cli.optimize.space import Region, Space
from mlouu_cli.optimize.walls import wall_between

MOST_HALVINGS = 8
WINDOWS = (30.0, 6.0, 1.5)
"""In radii, the neighbourhoods in which a wall is looked for, widest first."""


def behind_wall(region: Region, worked: np.ndarray, failed: np.ndarray) -> Region:
    """The part of `region` on this side of a wall between the offsets (k, n) of each kind."""
    near_worked, near_failed = (np.linalg.norm(x, axis=1) / region.radius for x in (worked, failed))
    for window in WINDOWS:
        good, bad = worked[near_worked <= window], failed[near_failed <= window]
        if not len(bad):
            return region
        if wall := wall_between(good, bad, region.radius):
            return wall.confine(region)
    return region.avoiding(bad[-1:])


def clear_of_failures(steps: np.ndarray, worked: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Halves each of `steps` until it is much nearer an offset that worked than any that failed."""
    for _ in range(MOST_HALVINGS if len(failed) else 0):
        risky = 2 * cdist(steps, worked).min(axis=1) > cdist(steps, failed).min(axis=1)
        steps = np.where(risky[:, None], steps / 2, steps)
    return steps


def rescue_points(space: Space, radius: float) -> Iterator[np.ndarray]:
    """Batches of points along the axes and the diagonal, ever farther from the start."""
    if not space.size:
        return
    directions = np.vstack([np.eye(space.size), np.ones(space.size)])
    tried = {tuple(space.start)}
    for distance in (radius, *(far for far in (0.25, 0.5, 1.0, 2.0) if far > radius)):
        region = space.region(space.start, distance)
        points = space.start + region.pull_in(distance * np.vstack([-directions, directions]))
        new = [point for point in dict.fromkeys(map(tuple, points)) if point not in tried]
        tried.update(new)
        yield np.array(new).reshape(-1, space.size)
