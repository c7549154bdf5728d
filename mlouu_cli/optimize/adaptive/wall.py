"""The plane, if there is one, beyond which the simulator fails."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from mlouu_cli.optimize.space import Region

REACHES = (12.0, 5.0, 2.0)
"""In radii. A curved boundary is flat enough only nearby."""
FEWEST_FAILURES = 2
"""One failure may be an accident."""
MOST_FAILURES = 30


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


def find_wall(worked: np.ndarray, failed: np.ndarray, radius: float) -> Wall | None:
    """The plane of widest margin between offsets that `worked`, 0 among them, and that `failed`.

    None if failures are scattered among successes: then no direction is worse than another.
    """
    failed = failed[np.argsort(np.linalg.norm(failed, axis=1), kind="stable")[:MOST_FAILURES]]
    for reach in REACHES:
        good, bad = (
            offsets[np.linalg.norm(offsets, axis=1) <= reach * radius] / radius
            for offsets in (worked, failed)
        )
        if len(bad) < FEWEST_FAILURES:
            return None
        normal = _separating((bad[:, None] - good).reshape(-1, bad.shape[1]))
        if normal is not None:
            return Wall(normal, radius * float((good @ normal).max() + (bad @ normal).min()) / 2)
    return None


def _separating(gaps: np.ndarray) -> np.ndarray | None:
    """The direction of the shortest w with gaps @ w >= 1, by least distance programming."""
    system = np.vstack([gaps.T, np.ones(len(gaps))])
    target = np.eye(len(system))[-1]
    direction = gaps.T @ nnls(system, target, maxiter=50 * len(gaps))[0]
    length = np.linalg.norm(direction)
    return direction / length if length > 1e-7 and np.all(gaps @ direction > 0) else None
