"""The variance of a mean over a few independent scramblings of Sobol points.

Each scrambling holds m points, in blocks whose sizes b are the binary digits of m. The scatter of
the block means gives v(b), the variance of one block's mean. For the largest blocks there are only
a few of those, so v(b) is blended with what the more numerous smaller blocks foretell.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

TREND_FREEDOM = 6
"""The degrees of freedom that the trend of the smaller blocks counts for."""
RATES = (1.0, 3.0)
"""v(b) falls like b^-rate: 1 for random points, 3 for a smooth function of few variables."""
QUICKENING = 0.3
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
    rate, total = RATES[0], 0.0
    for digit in range(m.bit_length()):
        variance, freedom = float(np.vdot(blocks, blocks)) / blocks.size + centring, blocks.size - 1
        if variances:
            foretold = variances[-1] * 2 ** -min(rate + QUICKENING * (rate - 1), RATES[1])
            variance += (foretold - variance) * TREND_FREEDOM / (TREND_FREEDOM + freedom)
            # The smaller blocks are made of the same points, so they add less than their weight.
            freedom += TREND_FREEDOM // 3
            rate = _rate(variances[-2:], variance)
        variances.append(variance)
        total += (m >> digit & 1) * 4**digit * variance
        blocks = (blocks[0:-1:2] + blocks[1::2]) / 2
    return Scatter(total / (m * len(y)), freedom, rate)


def _rate(before: list[float], now: float) -> float:
    """Over as many doublings as `before` has variances."""
    if not (0 < before[0] < math.inf and 0 < now < math.inf):
        return RATES[0]
    return min(max(math.log2(before[0] / now) / len(before), RATES[0]), RATES[1])
