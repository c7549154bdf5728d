"""The search on all useful levels, until little is left to gain and that is known."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from mlouu_cli.optimize.adaptive.effort import grown
from mlouu_cli.optimize.adaptive.firming import firm_up
from mlouu_cli.optimize.adaptive.outlook import Outlook
from mlouu_cli.optimize.adaptive.search import Search
from mlouu_cli.optimize.adaptive.stencils import probe_steps
from mlouu_cli.optimize.limits import violation

# Shares of the tolerance. Each is an expected loss, so their sum is kept well below 1.
GAIN_LEFT = 0.02
DESIGN_LOSS = 0.1
SAMPLE_LOSS = 0.2

PROBE_ROUNDS = 4
"""At one place and effort."""
DARES = 3
COLLAPSED = 0.01
"""Of the first radius."""
MOST_ESTIMATES = 2.0
"""A design costs at most so many of the inner method's estimates."""
LAST_STEPS = 3
"""Kept for placing the answer once the constraints are known well."""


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
        self.search = search
        self._rounds = self._dares = 0
        self._widest = 0.0

    def run(self) -> Ending:
        """May be run again after the anchor has changed."""
        search = self.search
        while outlook := search.look():
            if ending := self._act(outlook):
                return ending
        return Ending.DESIGNS if search.archive.room <= 0 else Ending.UNSURE

    def _act(self, outlook: Outlook) -> Ending | None:
        search = self.search
        steps_left = search.options.max_iterations - search.accepted
        left = min(search.archive.room, steps_left)
        cramped = search.radius < search.options.minimum_size
        if left > LAST_STEPS and (self._clarify(outlook) or self._admit_noise(outlook)):
            return None
        if cramped or self._settled(outlook):
            return self._conclude(outlook, cramped)
        if left <= LAST_STEPS and firm_up(search, outlook):
            return None
        if left <= 0:
            return Ending.STEPS if steps_left <= 0 else Ending.DESIGNS
        goal = max(SAMPLE_LOSS * outlook.tolerance, outlook.gain / 2)
        if left <= LAST_STEPS or not self._sharpen(outlook, goal, search.radius):
            before = search.centre
            search.advance(outlook)
            if search.centre != before and outlook.gain > max(outlook.tolerance, 3 * outlook.noise):
                self._rounds = self._dares = 0
        return None

    def _settled(self, outlook: Outlook) -> bool:
        """No step is needed, or none that the models could tell from their own error."""
        if not outlook.feasible and not outlook.proposal.restoring:
            return False
        if outlook.promise <= GAIN_LEFT * outlook.tolerance:
            return True
        if outlook.promise > 2 * DESIGN_LOSS * outlook.tolerance:
            return False
        return bool(outlook.promise <= outlook.regret.from_designs(outlook.radius).sum() / 4)

    def _conclude(self, outlook: Outlook, cramped: bool) -> Ending | None:
        """Checks, cheapest first, each reason why the optimum could still lie elsewhere."""
        search, tolerance = self.search, outlook.tolerance
        reach = max(search.radius, search.options.initial_size)
        doubt = outlook.regret.from_designs(reach).sum()
        if doubt > DESIGN_LOSS * tolerance and not cramped and self._probe(outlook, reach):
            return None
        if self._sharpen(outlook, SAMPLE_LOSS * tolerance, reach):
            return None
        if firm_up(search, outlook):
            if cramped:
                search.radius = search.options.initial_size / 4
            return None
        if not outlook.feasible and self._widen(outlook):
            return None
        if self._dare(outlook, reach):
            return None
        if cramped:
            certain = outlook.promise <= tolerance or not outlook.sampled
            return Ending.RADIUS if certain else Ending.CRAMPED
        if doubt + outlook.regret.from_samples(reach).sum() <= tolerance:
            return Ending.TOLERANCE
        return Ending.DESIGNS if search.archive.room <= LAST_STEPS else Ending.UNSURE

    def _sharpen(self, outlook: Outlook, goal: float, reach: float) -> bool:
        """Brings the loss from sampling error towards `goal`. False if it is there, or stuck."""
        losses = outlook.regret.from_samples(reach)
        doubt = outlook.regret.from_designs(reach).sum()
        if losses.any() and self._rough(outlook) and self._rounds >= PROBE_ROUNDS:
            # Smoothing trades noise for bias, so the doubt that probes leave is the noise's too.
            losses = losses * np.clip(doubt / losses.sum(), 1.0, 10.0)
        if losses.sum() <= goal:
            return False
        # Designs are cheaper than samples, when the error is noise or the curvature is unknown.
        if doubt > losses.sum() / 3 and self._probe(outlook, reach):
            return True
        return self._grow(losses, goal / 2)

    def _clarify(self, outlook: Outlook) -> bool:
        """More samples, if an output that matters is too vague for its errors to say so."""
        reading = self.search.reading
        vague = np.flatnonzero(reading.vague & (outlook.output_weights != 0))
        if not len(vague):
            return False
        losses = reading.variances(vague[0], len(self.search.effort))
        return self._grow(losses, losses.sum() / 3)

    def _admit_noise(self, outlook: Outlook) -> bool:
        """A region that collapses among jumps has met roughness that the twin did not show."""
        search, errors = self.search, self.search.reading.std_errors
        if search.radius > COLLAPSED * search.options.initial_size or self._rough(outlook):
            return False
        noise = np.minimum(outlook.local.fit.noise, errors)
        if np.linalg.norm(outlook.output_weights * noise) <= SAMPLE_LOSS * outlook.tolerance:
            return False
        shares = np.divide(noise, errors, out=np.zeros(len(noise)), where=errors > 0) ** 2
        search.roughness = np.maximum(search.roughness, shares)
        search.radius = search.options.initial_size
        return True

    def _dare(self, outlook: Outlook, reach: float) -> bool:
        """Tries a step through the wall that holds the search back: failures may be accidents."""
        search = self.search
        if not (search.wall and search.wall.stops(outlook.proposal.step)):
            return False
        if self._dares >= DARES or search.archive.room <= LAST_STEPS:
            return False
        self._dares += 1
        search.daring, search.radius = True, reach / self._dares
        return True

    def _grow(self, losses: np.ndarray, goal: float) -> bool:
        search, accuracy = self.search, self.search.anchor.accuracy
        most_cost = min(MOST_ESTIMATES * accuracy.cost, accuracy.most_cost)
        prices = search.archive.oracle.prices(search.effort)
        effort = grown(search.effort, losses, goal, prices, most_cost)
        if effort == search.effort or search.archive.room < search.archive.space.size + LAST_STEPS:
            return False
        self._rounds = 0
        search.radius = max(search.radius, search.options.initial_size / 30)
        return search.switch(effort)

    def _rough(self, outlook: Outlook) -> bool:
        return bool(self.search.roughness @ np.abs(outlook.output_weights))

    def _probe(self, outlook: Outlook, reach: float) -> bool:
        search = self.search
        while self._rounds < PROBE_ROUNDS and search.archive.room > LAST_STEPS:
            # Only distance lifts a slope out of noise.
            noisy = outlook.noise > DESIGN_LOSS * outlook.tolerance
            radius = reach * 2 ** (self._rounds + 1) if noisy else reach
            region = search.region(min(radius, search.archive.space.largest_radius))
            goal = DESIGN_LOSS * outlook.tolerance / 2
            steps = probe_steps(outlook, region, goal, reach, self._rounds)
            self._rounds += 1
            if search.visit(steps[: search.archive.room - LAST_STEPS], "probe"):
                return True
        return False

    def _widen(self, outlook: Outlook) -> bool:
        """Before giving up on feasibility, looks along each axis, ever farther off."""
        search, space = self.search, self.search.archive.space
        farthest = min(2 * space.largest_radius, 16.0)
        while self._widest < farthest and search.archive.room > LAST_STEPS:
            self._widest = max(2.5 * self._widest, 0.25)
            axes = self._widest * np.vstack([np.eye(space.size), -np.eye(space.size)])
            search.visit(search.region(self._widest).pull_in(axes), "probe")
            known = search.archive.readings(search.effort)
            values = np.array([reading.values for reading in known.values()]) + outlook.local.shift
            broken = violation(outlook.aim.shortfalls(values), outlook.aim.scales)
            here = violation(outlook.aim.shortfalls(outlook.local.values), outlook.aim.scales)
            if broken.min() < here - min(outlook.tolerance, here / 2):
                search.centre = list(known)[int(np.argmin(broken))]
                search.radius, self._rounds = search.options.initial_size, 0
                search.mend()
                return True
        return False
