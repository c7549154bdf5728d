"""The search on all useful levels, until little is left to gain and that is known."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from mlouu_cli.optimize.adaptive.firming import firm_up
from mlouu_cli.optimize.adaptive.outlook import Outlook
from mlouu_cli.optimize.adaptive.probing import DESIGN_LOSS, Prober
from mlouu_cli.optimize.adaptive.search import Search
from mlouu_cli.optimize.adaptive.sharpening import LAST_STEPS, Sharpener

# Shares of the tolerance. With DESIGN_LOSS they are expected losses, so their sum is well below 1.
GAIN_LEFT = 0.02
SAMPLE_LOSS = 0.2

LEAST_REACH = 0.1
"""Gains are looked for this far off, however small the trust region is."""


class Ending(Enum):
    TOLERANCE = auto()
    UNSURE = auto()
    """Nothing more can be done, but the loss may exceed the tolerance."""
    RADIUS = auto()
    CRAMPED = auto()
    """The radius reached its minimum with a gain still in sight."""
    DESIGNS = auto()
    STEPS = auto()


class Refinement:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._prober = Prober(search)
        self._sharpener = Sharpener(search)

    def run(self) -> Ending:
        """May be run again after the anchor has changed."""
        search = self._search
        while outlook := search.look():
            effort = search.effort
            if ending := self._act(outlook):
                return ending
            if search.effort != effort:
                self._prober.start_afresh()
        return Ending.DESIGNS if search.archive.room <= 0 else Ending.UNSURE

    def _act(self, outlook: Outlook) -> Ending | None:
        search = self._search
        left, cramped = search.steps_left, search.radius < search.options.minimum_size
        if left > LAST_STEPS and (self._sharpener.clarify(outlook) or self._prober.listen(outlook)):
            return None
        if cramped or _settled(outlook):
            return self._conclude(outlook, cramped)
        if left <= LAST_STEPS and firm_up(search, outlook):
            return None
        if left <= 0:
            return Ending.DESIGNS if search.archive.room <= 0 else Ending.STEPS
        goal = max(SAMPLE_LOSS * outlook.tolerance, outlook.gain)
        if left <= LAST_STEPS or not self._sharpen(outlook, goal, search.radius):
            before = search.centre
            search.advance(outlook)
            if search.centre != before and outlook.gain > max(outlook.tolerance, 3 * outlook.noise):
                self._prober.start_afresh()
        return None

    def _conclude(self, outlook: Outlook, cramped: bool) -> Ending | None:
        """Checks, cheapest first, each reason why the optimum could still lie elsewhere."""
        search, prober, tolerance = self._search, self._prober, outlook.tolerance
        reach = max(search.radius, search.options.initial_size, LEAST_REACH)
        if not cramped and (prober.probe(outlook, reach) or prober.adopt(outlook, reach)):
            return None
        if self._sharpen(outlook, SAMPLE_LOSS * tolerance, reach) or self._sharpener.review():
            return None
        if firm_up(search, outlook):
            if cramped:
                search.radius = max(search.options.initial_size / 4, search.radius)
            return None
        if (not outlook.feasible and prober.widen(outlook)) or prober.dare(outlook, reach):
            return None
        if cramped:
            certain = outlook.promise <= tolerance or not outlook.sampled
            return Ending.RADIUS if certain else Ending.CRAMPED
        regret = outlook.regret
        if max(regret.from_designs(reach).sum(), regret.from_samples(reach).sum()) <= tolerance:
            return Ending.TOLERANCE
        return Ending.DESIGNS if search.archive.room <= LAST_STEPS else Ending.UNSURE

    def _sharpen(self, outlook: Outlook, goal: float, reach: float) -> bool:
        """Brings the loss from sampling error towards `goal`. False if it is there, or stuck."""
        losses = outlook.regret.from_samples(reach)
        doubt = outlook.regret.from_designs(reach).sum()
        rough = self._search.noise.shares @ np.abs(outlook.output_weights) > 0
        if losses.any() and rough and self._prober.exhausted:
            # Smoothing trades noise for bias, so the doubt that probes leave is the noise's too.
            losses = losses * np.clip(doubt / losses.sum(), 1.0, 10.0)
        if losses.sum() <= goal:
            return False
        # Designs are cheaper than samples, when the error is noise or the curvature is unknown.
        if doubt > losses.sum() / 4 and self._prober.probe(outlook, reach):
            return True
        return self._sharpener.grow(losses, goal / 2)


def _settled(outlook: Outlook) -> bool:
    """No step is needed, or none that the models could tell from their own error."""
    if not outlook.feasible and not outlook.proposal.restoring:
        return False
    if outlook.promise <= GAIN_LEFT * outlook.tolerance:
        return True
    if outlook.promise > 2 * DESIGN_LOSS * outlook.tolerance:
        return False
    return bool(outlook.promise <= outlook.regret.from_designs(outlook.radius).sum() / 4)
