"""Whether the simulator fails beyond a plane nearby, or only here and there."""

from __future__ import annotations

import numpy as np

from mlouu_cli.optimize.walls import Wall, wall_between

REACHES = (12.0, 5.0, 2.0)
"""In radii. A curved boundary is flat enough only nearby."""
FEWEST_FAILURES = 2
"""One failure may be an accident."""
MOST_FAILURES = 30


def find_wall(worked: np.ndarray, failed: np.ndarray, radius: float) -> Wall | None:
    """From the offsets that `worked`, 0 among them, and those that `failed`.

    None if failures are scattered among successes: then no direction is worse than another.
    """
    failed = failed[np.argsort(np.linalg.norm(failed, axis=1), kind="stable")[:MOST_FAILURES]]
    for reach in REACHES:
        good, bad = (
            offsets[np.linalg.norm(offsets, axis=1) <= reach * radius]
            for offsets in (worked, failed)
        )
        if len(bad) < FEWEST_FAILURES:
            return None
        if wall := wall_between(good, bad, radius):
            return wall
    return None
