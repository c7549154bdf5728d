"""Sobol points under independent nested scramblings.

SciPy supplies the sequence. Its own scrambling is linear, which has the variance of Owen's nested
scrambling but packs that variance into rare bad draws, and a handful of replicates miss those.
"""

from __future__ import annotations

import numpy as np

from mlouu_cli.errors import UsageError
from mlouu_cli.estimate.limits import MAX_SOBOL_DIMENSION

_ROUNDS = 4
_DIGITS = 52
_MIRRORED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], dtype=np.uint8)


def sobol_points(
    seed: np.random.SeedSequence, dimension: int, scramblings: int, start: int, stop: int
) -> np.ndarray:
    """(stop - start, dimension). Point i is point i // scramblings of copy i % scramblings."""
    if dimension > MAX_SOBOL_DIMENSION:
        raise UsageError(
            f"sample_type sobol takes at most {MAX_SOBOL_DIMENSION:,} uncertain variables, "
            f"and this model has {dimension:,}. Use lhs or random."
        )
    if dimension == 0:
        return np.empty((stop - start, 0))
    first, last = start // scramblings, -(-stop // scramblings)
    keys = np.random.PCG64(seed).random_raw((_ROUNDS, 3, scramblings, dimension))
    digits = _scramble(_sequence(dimension, first, last)[:, None, :], keys)
    points = ((digits >> np.uint64(64 - _DIGITS)) + 0.5) * 2.0**-_DIGITS
    return points.reshape(-1, dimension)[start - first * scramblings : stop - first * scramblings]


def _sequence(dimension: int, start: int, stop: int) -> np.ndarray:
    """(stop - start, dimension) unscrambled points, as 64 binary digits."""
    from scipy.stats.qmc import Sobol

    # The origin is point 0. Stepping over it also spares SciPy's warning on uneven first draws.
    points = np.zeros((stop - start, dimension))
    skipped = max(start, 1)
    if stop > skipped:
        engine = Sobol(dimension, scramble=False).fast_forward(skipped)
        points[skipped - start :] = engine.random(stop - skipped)
    return (points * 2.0**32).astype(np.uint64) << np.uint64(32)


def _scramble(digits: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Flip each digit by a hash of the digits before it; keys (rounds, 3, copies, dimension).

    With the digits mirrored, sums and products carry only from earlier digits to later ones, so
    each step is a nested permutation. Adding a uniform key makes every point uniform.
    """
    one = np.uint64(1)
    x = _mirror(digits)
    for shift, odd, even in keys:
        x = (x + shift) * (odd | one)
        x ^= x * (even << one)
    return _mirror(x)


def _mirror(words: np.ndarray) -> np.ndarray:
    return _MIRRORED_BYTES[np.ascontiguousarray(words).view(np.uint8)].view(np.uint64).byteswap()
