"""The variance of a mean over a few independent scramblings of Sobol points.

Each scrambling holds m points, in blocks whose sizes b are the binary digits of m. The scatter of
the block means gives v(b), the variance of one block's mean. For the largest blocks there are only
a few of those, so v(b) is blended with what the more numerous smaller blocks foretell.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

TREND_FREEDOM = 9
"""The degrees of freedom that the trend of the smaller blocks counts for."""
RATES = (1.0, 3.0)
"""v(b) falls like b^-rate: 1 for random points, 3 for a smooth function of few variables."""
QUICKENING = 0.35
"""A rate above 1 goes on rising as blocks grow: by this share of its excess per doubling."""


class Scatter(NamedTuple):
    variance: float
    """Of the mean of all the values."""
    freedom: float
    """The degrees of freedom of that estimate."""
    rate: float = RATES[0]
    """The variance has lately fallen like n^-rate."""


def net_scatter(y: np.ndarray, scramblings: int) -> Scatter:
    """Of (n,) centred values, where value i comes from scrambling i % scramblings."""
    m = len(y) // scramblings
    blocks = y[: m * scramblings].reshape(m, scramblings)
    # Centring took the variance of the overall mean out of every block's.
    centring = float(np.var(blocks.mean(axis=0), ddof=1)) / scramblings
    variances: list[float] = []
    rate, foretold = RATES[0], 0.0
    while len(blocks):
        variance, freedom = float(np.vdot(blocks, blocks)) / blocks.size + centring, blocks.size - 1
        if variances:
            variance += (foretold - variance) * TREND_FREEDOM / (TREND_FREEDOM + freedom)
            # The smaller blocks are made of the same points, so they add less than their weight.
            freedom += TREND_FREEDOM // 3
            rate = _rate(variances[-2:], variance)
        variances.append(variance)
        foretold = variance * 2 ** -min(rate + QUICKENING * (rate - 1), RATES[1])
        blocks = (blocks[0:-1:2] + blocks[1::2]) / 2
    of_one = max(float(prefix_variance(np.array(m), np.array([*variances, foretold]))), foretold)
    return Scatter(of_one * m / len(y), freedom, rate)


def prefix_variance(points: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of the mean of one scrambling's first m `points`; variances[..., j] is v(2^j).

    With V(b) = b^2 v(b), a block of b covaries with the next one by V(2b) / 2 - V(b), and the
    m mod b points after it are that share of the next one.
    """
    sizes = 2.0 ** np.arange(variances.shape[-1])
    sums, sizes, m = variances * sizes**2, sizes[:-1], points[..., None]
    digits, after = np.floor(m / sizes) % 2, m % sizes / sizes
    parts = digits * (sums[..., :-1] + after * (sums[..., 1:] - 2 * sums[..., :-1]))
    return parts.sum(axis=-1) / points**2


def _rate(before: list[float], now: float) -> float:
    """Over as many doublings as `before` has variances."""
    if not (0 < before[0] < math.inf and 0 < now < math.inf):
        return RATES[0]
    return min(max(math.log2(before[0] / now) / len(before), RATES[0]), RATES[1])
