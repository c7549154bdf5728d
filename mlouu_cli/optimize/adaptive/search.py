"""A trust-region search on the readings of one effort at a time."""

from __future__ import annotations

import numpy as np

from mlouu_cli.optimize.adaptive.anchor import Anchor
from mlouu_cli.optimize.adaptive.archive import Archive
from mlouu_cli.optimize.adaptive.boundary import Effort, Reading
from mlouu_cli.optimize.adaptive.merit import Merit, merit_of
from mlouu_cli.optimize.adaptive.noise import Noise
from mlouu_cli.optimize.adaptive.outlook import Aim, Local, Outlook
from mlouu_cli.optimize.adaptive.regression import fit
from mlouu_cli.optimize.adaptive.stencils import twin_step, worth_topping_up
from mlouu_cli.optimize.adaptive.wall import find_wall
from mlouu_cli.optimize.boundary import Observation, Observe, Step
from mlouu_cli.optimize.geometry import geometry_steps
from mlouu_cli.optimize.limits import Limits, row_scales
from mlouu_cli.optimize.options import TrustRegionOptions
from mlouu_cli.optimize.radius import agreement, next_radius
from mlouu_cli.optimize.space import Region
from mlouu_cli.optimize.walls import Wall

MOST_POINTS = 140
"""In one model, whose cost is cubic in them."""
TWIN_LENGTH = 0.01
"""In radii: so short that a smooth response hardly changes."""
STENCIL_TRIES = 4


class Search:
    def __init__(
        self,
        archive: Archive,
        limits: Limits,
        options: TrustRegionOptions,
        anchor: Anchor,
        observe: Observe,
    ) -> None:
        self.archive, self.limits, self.options, self.anchor = archive, limits, options, anchor
        self.centre, self.effort = anchor.index, anchor.effort
        self.radius = min(options.initial_size, archive.space.largest_radius)
        self.accepted = 0
        self.stumbled = False
        """The last trial fell short of its prediction."""
        self.merit = Merit(np.zeros(len(limits.outputs)))
        self.noise = Noise(self.reading)
        self.outlook: Outlook | None = None
        self.wall: Wall | None = None
        self.daring = False
        """The next trial ignores the wall, to see whether it is real."""
        self._observe = observe
        self._start = limits.rows(anchor.values)
        self._scales: np.ndarray | None = None
        self._multipliers = np.eye(len(limits.outputs))[0]
        self._hessians = np.zeros((len(anchor.values), archive.space.size, archive.space.size))

    @property
    def point(self) -> np.ndarray:
        return self.archive.points[self.centre]

    @property
    def reading(self) -> Reading:
        return self.archive.readings(self.effort)[self.centre]

    @property
    def steps_left(self) -> int:
        return min(self.archive.room, self.options.max_iterations - self.accepted)

    def offsets(self, indices: list[int]) -> np.ndarray:
        return self.archive.points[indices] - self.point

    def region(self, radius: float | None = None) -> Region:
        region = self.archive.space.region(self.point, radius or self.radius)
        return self.wall.confine(region) if self.wall else region

    def visit(self, steps: np.ndarray, purpose: str) -> bool:
        """Reads the designs at `steps` (k, n) together. False if none was new."""
        return self.archive.read(self.archive.add(self.point + steps), self.effort, purpose) > 0

    def switch(self, effort: Effort) -> bool:
        """Goes on at another effort, keeping the curvature learned. False if that fails here."""
        others = self.archive.unread(effort)
        known = self.offsets(list(self.archive.readings(effort)))
        reused = [others[i] for i in worth_topping_up(known, self.offsets(others), self.radius)]
        self.archive.read([self.centre, self.anchor.index, *reused], effort, "stencil")
        if not {self.centre, self.anchor.index} <= self.archive.readings(effort).keys():
            return False
        if self.outlook is not None:
            self._hessians = self.outlook.local.fit.models.hessians
        self.effort = effort
        for attempt in range(STENCIL_TRIES):
            failures = len(self.archive.failures(effort))
            self.mend("stencil", self.radius / 2**attempt)
            if failures == len(self.archive.failures(effort)):
                break
        return True

    def mend(self, purpose: str = "geometry", radius: float | None = None) -> bool:
        """Adds designs along the directions that those nearby leave out. False if none."""
        region = self.archive.space.region(self.point, radius or self.radius)
        failed = self.offsets(self.archive.failures(self.effort))
        steps = geometry_steps(self.offsets(self._nearest()[1:]), region, failed)
        return self.visit(steps, purpose)

    def measure_noise(self, length: float = TWIN_LENGTH) -> None:
        """Reads a twin of the incumbent, `length` radii away."""
        stencil = self.offsets(self._nearest()[1:])
        if not len(stencil) or not self.reading.std_errors.any():
            return
        for index in self.archive.add(self.point + twin_step(stencil, length * self.radius)):
            if index != self.centre and (twin := self.archive.reading(index, self.effort, "twin")):
                self.noise.compare(self.reading, twin)

    def scatter(self) -> np.ndarray:
        """(outputs,): the noise that best explains the readings, were it not bounded."""
        return self._local(self._nearest(), bounded=False).fit.noise

    def standings(self, outlook: Outlook) -> tuple[list[int], np.ndarray]:
        """All designs read at this effort, with their objective and shortfalls (k, rows)."""
        known = self.archive.readings(self.effort)
        values = np.array([reading.values for reading in known.values()]) + outlook.local.shift
        return list(known), outlook.aim.shortfalls(values)

    def look(self) -> Outlook | None:
        """Fits the models and proposes a step. None if no design but the incumbent has results."""
        indices = self._nearest()
        if len(indices) < 2:
            self.outlook = None
            return None
        if self._outdoes_anchor():
            self.anchor = self.archive.anchor(self.centre, self.effort) or self.anchor
        local = self._local(indices)
        rows = self.limits.rows(np.array([reading.values for reading in local.readings]))
        if self._scales is None:
            self._scales = row_scales(rows)
        moved = abs(self._start[0] - self.limits.rows(local.values)[0])
        fall = max(float(moved), float(self._scales[0]) * 1e-3)
        aim = Aim(self.limits, self.options, self.anchor, self._scales, self._multipliers, fall)
        failed = self.offsets(self.archive.failures(self.effort))
        self.wall = None if self.daring else find_wall(local.offsets, failed, self.radius)
        self.outlook = Outlook(local, aim, self.region())
        if not self.outlook.proposal.restoring:
            self._multipliers = self.outlook.proposal.weights
        estimate = Observation(local.values, self.anchor.std_errors)
        design, chance = self.archive.design(self.centre), self.limits.probability(estimate)
        self._observe(Step(self.accepted, self.radius, design, estimate, chance))
        return self.outlook

    def advance(self, outlook: Outlook) -> None:
        """Tries the proposed step, unless the last one failed for want of nearby designs."""
        stumbled, self.stumbled = self.stumbled, False
        doubt = outlook.regret.from_designs(self.radius).sum() if stumbled else 0.0
        if doubt > outlook.gain / 2 and self.mend():
            return
        self.daring = False
        known = len(self.archive.readings(self.effort))
        indices = self.archive.add((self.point + outlook.proposal.step)[None])
        ratio = -1.0
        for index in set(indices) - {self.centre}:
            trial = self.archive.reading(index, self.effort, "trial")
            ratio = -1.0 if trial is None else self._agreement(outlook, trial)
            if ratio > 0:
                self.centre, self.accepted = index, self.accepted + 1
        if known == len(self.archive.readings(self.effort)):
            # Nothing was learned, so only a smaller radius can change the next step.
            ratio = -1.0
        self._resize(outlook.length, ratio)

    def _outdoes_anchor(self) -> bool:
        """Whether the incumbent's own reading is as good as the anchor's."""
        if not self.anchor.firm:
            return self.effort[-1] > 0
        surplus = np.subtract(self.effort, self.anchor.effort)
        return bool(surplus.any() and np.all(surplus >= 0))

    def _resize(self, length: float, ratio: float) -> None:
        self.stumbled = ratio < self.options.contract_threshold or ratio <= 0
        if self.stumbled:
            # A region much larger than the step that failed would give that step again.
            self.radius = float(np.clip(1.5 * length, self.radius / 5, self.radius))
        resized = next_radius(self.radius, length, ratio, self.options)
        self.radius = min(resized, self.archive.space.largest_radius)

    def _agreement(self, outlook: Outlook, trial: Reading) -> float:
        """A shortfall is forgiven as far as it is noise that more samples would remove."""
        limits, models, fitted = self.limits, outlook.models, outlook.local.fit
        sampled = np.linalg.norm(trial.deviates - self.reading.deviates, axis=0)
        noise = np.minimum(np.sqrt(2) * fitted.noise, sampled)
        base = outlook.local.values - outlook.local.shift
        change = limits.signs * (trial.values - base)[limits.outputs]
        self.merit = merit_of(outlook, change, self.merit)
        expected = models.change(outlook.proposal.step)
        noise = noise[limits.outputs]
        hopeful = change - np.clip(change - expected, 0.0, 1.5 * noise)
        predicted = self.merit.fall(models.values, expected)
        if predicted <= 0:
            return -1.0
        return agreement(predicted, self.merit.fall(models.values, hopeful))

    def _nearest(self) -> list[int]:
        """The designs that a model is fitted to, the incumbent first."""
        others = [index for index in self.archive.readings(self.effort) if index != self.centre]
        order = np.argsort(np.linalg.norm(self.offsets(others), axis=1), kind="stable")
        size = self.archive.space.size
        most = (12 + size * (size + 3)) * (3 if self.noise.shares.any() else 1)
        return [self.centre, *(others[i] for i in order[: max(min(most, MOST_POINTS), 3 * size)])]

    def _local(self, indices: list[int], bounded: bool = True) -> Local:
        known = self.archive.readings(self.effort)
        readings, offsets = [known[index] for index in indices], self.offsets(indices)
        values = np.array([reading.values for reading in readings])
        noise = self.noise.bounds(self.reading, np.median(np.abs(values), axis=0))
        if not bounded:
            noise[1] = np.inf
        fitted = fit(offsets, values, noise, self._hessians)
        values = np.where(noise[0] > 0, fitted.smoothed, values)
        at_anchor = dict(zip(indices, values, strict=True)).get(self.anchor.index)
        at_anchor = known[self.anchor.index].values if at_anchor is None else at_anchor
        shift = self.anchor.values - at_anchor
        if self.anchor.effort == self.effort and not self.anchor.firm:
            shift = np.zeros(len(shift))
        return Local(self.effort, offsets, readings, fitted, shift, values[0] + shift)
