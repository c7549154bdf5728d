"""Designs that are evaluated for what they tell the models."""

from __future__ import annotations

import numpy as np

from mlouu_cli.optimize.adaptive.outlook import Outlook
from mlouu_cli.optimize.geometry import SPAN_PIVOT, pivots
from mlouu_cli.optimize.space import Region

REUSE_REACH = 1.5
"""In radii, how far off a design may be and still be worth more samples."""
PROBE_TOLERANCES = 4.0
PROBE_NOISES = 20.0
"""A probe goes where the model rises by this many tolerances, and by this many times the noise."""
STRETCHES = (1.0, 0.6, 1.5, 0.3)
"""Later rounds of probes vary their length, which shows what a quadratic leaves out."""


def worth_topping_up(known: np.ndarray, others: np.ndarray, radius: float) -> np.ndarray:
    """Indices of those `others` (k, n) that span what the `known` offsets leave out."""
    known, others = known / radius, others / radius
    known = known[np.linalg.norm(known, axis=1) <= REUSE_REACH]
    known = known[pivots(known, SPAN_PIVOT)]
    missing = others - others @ np.linalg.pinv(known) @ known
    missing[np.linalg.norm(others, axis=1) > REUSE_REACH] = 0.0
    return pivots(missing, SPAN_PIVOT)


def twin_step(stencil: np.ndarray, length: float) -> np.ndarray:
    """(1, n): a step towards a known design, so within the bounds and the linear constraints."""
    lengths = np.linalg.norm(stencil, axis=1)
    return stencil[[np.argmax(lengths)]] * min(length / lengths.max(), 0.5)


def probe_steps(
    outlook: Outlook, region: Region, goal: float, reach: float, turn: int
) -> np.ndarray:
    """Pairs of opposite steps along the directions that hold all but `goal` of the doubt.

    With no such doubt, or no telling yet, along the flattest: a wrong slope costs most there.
    """
    regret = outlook.regret
    losses = regret.from_designs(reach)
    order = np.argsort(losses, kind="stable")
    chosen = order[np.cumsum(losses[order]) > goal][::-1]
    flattest = np.lexsort((regret.curvatures, regret.holds > 0))
    if np.isinf(losses).any():
        chosen = flattest[: 1 + (regret.holds[0] > 0)]
    elif not len(chosen):
        chosen = flattest[: int(regret.holds[0] == 0)]
    rise = max(PROBE_TOLERANCES * outlook.tolerance, PROBE_NOISES * outlook.noise)
    curvatures = np.maximum(regret.curvatures[chosen], 1e-300)
    # A curvature that is far too large would confirm itself, if it alone set the first length.
    shortest = (outlook.radius if turn else reach) / 30
    lengths = np.clip(np.sqrt(2 * rise) / np.sqrt(curvatures), shortest, region.radius)
    steps = STRETCHES[turn % len(STRETCHES)] * lengths[:, None] * regret.directions[chosen]
    steps = np.stack([steps, -steps], axis=1).reshape(-1, steps.shape[1])
    allowed = region.pull_in(steps)
    useful = np.linalg.norm(allowed, axis=1) > SPAN_PIVOT * np.linalg.norm(steps, axis=1)
    known = outlook.local.offsets
    gaps = np.linalg.norm(allowed[:, None] - known, axis=2).min(axis=1)
    return allowed[useful & (gaps > SPAN_PIVOT * np.linalg.norm(allowed, axis=1))]
