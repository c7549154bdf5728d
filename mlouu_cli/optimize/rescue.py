"""Where to look when the simulator fails at the start."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mlouu_cli.optimize.space import Space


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
