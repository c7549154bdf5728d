"""The plane that parts designs at which the simulator worked from those at which it failed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from mlouu_cli.optimize.space import Region


@dataclass(frozen=True)
class Wall:
    """Steps d keep to normal . d <= room."""

    normal: np.ndarray
    room: float

    def confine(self, region: Region) -> Region:
        normals = np.vstack([region.normals, self.normal])
        return replace(region, normals=normals, room=np.append(region.room, self.room))

    def stops(self, step: np.ndarray) -> bool:
        return bool(self.normal @ step >= 0.99 * self.room)


def wall_between(worked: np.ndarray, failed: np.ndarray, radius: float) -> Wall | None:
    """The plane of widest margin between offsets (k, n) of each kind, or None if they mingle.

    It lies midway, so each trial on it halves the doubt about where failures begin.
    """
    gap = _gap(worked / radius, failed / radius)
    inside, outside = np.max(worked @ gap), np.min(failed @ gap)
    if inside >= outside:
        return None
    length = np.linalg.norm(gap)
    return Wall(gap / length, float((inside + outside) / 2 / length))


def _gap(good: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """The shortest vector from the convex hull of `good` to that of `bad`."""
    points = np.vstack([-good, bad])
    is_bad = np.arange(len(points)) >= len(good)
    # Two heavy rows make the weights of each kind sum to 1.
    sums = 1e3 * np.array([is_bad, ~is_bad])
    target = np.append(np.zeros(points.shape[1]), [1e3, 1e3])
    return nnls(np.vstack([points.T, sums]), target, maxiter=50 * len(points))[0] @ points
