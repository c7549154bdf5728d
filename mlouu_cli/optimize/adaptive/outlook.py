"""What the readings at one effort say about the next step: its gain, and how sure that is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlouu_cli.optimize.adaptive.anchor import Anchor
from mlouu_cli.optimize.adaptive.boundary import Effort, Reading
from mlouu_cli.optimize.adaptive.margins import LEEWAY, exact_margins, noise_margins
from mlouu_cli.optimize.adaptive.regression import Fit
from mlouu_cli.optimize.adaptive.regret import Regret, principal_directions
from mlouu_cli.optimize.limits import Limits, violation
from mlouu_cli.optimize.options import TrustRegionOptions
from mlouu_cli.optimize.quadratic import Quadratics
from mlouu_cli.optimize.space import Region
from mlouu_cli.optimize.subproblem import Proposal, propose

EXACT_TOLERANCE = 1e-9
"""Of the objective's fall: the tolerance when no noise sets one."""
RESTORING_TOLERANCE = 0.02
"""Of the violation: the tolerance when it cannot be removed."""
MIDDLE = 0.45
COARSEST_PRINT = 1e-4
ROUNDING_TOLERANCE = 20.0
"""No tolerance is below this many times the rounding, which would hide the last steps' gain."""
FARTHEST_LOOK = 100.0
"""A step cut short by the radius is taken to promise up to this many times its gain."""


@dataclass(frozen=True)
class Local:
    """The designs near the incumbent, which comes first, and the models through them."""

    effort: Effort
    offsets: np.ndarray
    readings: list[Reading]
    fit: Fit
    shift: np.ndarray
    """(outputs,): what the anchor adds to readings of this effort."""
    values: np.ndarray
    """(outputs,): the best estimate at the incumbent."""

    @cached_property
    def rounding(self) -> np.ndarray:
        """(outputs,): the noise of exact outputs, as far as printing few digits can explain it."""
        sizes = np.abs(self.values) + np.linalg.norm(self.fit.models.gradients, axis=1)
        return np.minimum(self.fit.noise, COARSEST_PRINT * sizes) * (
            self.readings[0].std_errors == 0
        )

    @cached_property
    def slope_deviates(self) -> np.ndarray:
        """(outputs, n, parts)"""
        return self.fit.slope_deviates(np.array([r.deviates for r in self.readings]))


@dataclass(frozen=True)
class Aim:
    """What the search is after, as it stands at one iteration. Arrays are (rows,)."""

    limits: Limits
    options: TrustRegionOptions
    anchor: Anchor
    scales: np.ndarray
    multipliers: np.ndarray
    """Of the step before."""
    fall: float
    """How much the objective has changed since the start."""

    def tolerance(self, weights: np.ndarray) -> float:
        """The standard error that the inner method is asked to give weights . rows."""
        asked = np.linalg.norm(weights * self.anchor.accuracy.asked[self.limits.outputs])
        relative = self.options.convergence_tolerance or EXACT_TOLERANCE
        return max(float(asked), weights[0] * relative * self.fall)

    @cached_property
    def margins(self) -> np.ndarray:
        errors = self.anchor.planned_errors, self.anchor.accuracy.tight
        wanted, limits = noise_margins(self.options.feasibility_confidence, *errors), self.limits
        # Between two close limits, the safest place is the middle.
        outputs, count = limits.outputs[1:], len(wanted)
        widths = np.bincount(outputs, (limits.signs * limits.offsets)[1:], count)
        two_sided = np.bincount(outputs, minlength=count) == 2
        return np.minimum(wanted, np.where(two_sided, MIDDLE * widths, np.inf))[limits.outputs]

    def shortfalls(self, values: np.ndarray) -> np.ndarray:
        """(..., outputs) -> (..., rows): positive where a constraint is not safely met."""
        leeway = LEEWAY * self.anchor.accuracy.tight[self.limits.outputs]
        return self.limits.rows(values) + self.margins - leeway - self.options.constraint_tolerance


class Outlook:
    def __init__(self, local: Local, aim: Aim, region: Region) -> None:
        self.local, self.aim, self.radius = local, aim, region.radius
        self.models = _row_models(local, aim)
        """The objective, and the constraints with their margins."""
        self.proposal: Proposal = propose(self.models, region, aim.scales)
        self.length = float(np.linalg.norm(self.proposal.step))
        self.feasible = bool(np.all(aim.shortfalls(local.values)[1:] <= 0))
        self.tolerance = aim.tolerance(self.proposal.weights)
        self.gain = self._gain()
        unresolved = np.linalg.norm(self.output_weights * local.rounding)
        self.tolerance = max(self.tolerance, ROUNDING_TOLERANCE * float(unresolved))
        if self.proposal.restoring:
            left = float(violation(self.models.values, aim.scales))
            self.tolerance = max(self.tolerance, RESTORING_TOLERANCE * left)

    @property
    def promise(self) -> float:
        """The gain still to be had, beyond the trust region too."""
        if self.length < 0.99 * self.radius:
            return self.gain
        return self.gain * float(np.clip(1 / self.radius, 1.0, FARTHEST_LOOK))

    @cached_property
    def output_weights(self) -> np.ndarray:
        """(outputs,): the Lagrangian, as a weighted sum of the outputs."""
        limits, count = self.aim.limits, len(self.local.values)
        return np.bincount(limits.outputs, limits.signs * self.proposal.weights, count)

    @property
    def sampled(self) -> bool:
        """Whether the Lagrangian has any sampling error."""
        return bool(np.any(self.output_weights * self.local.readings[0].std_errors))

    @property
    def noise(self) -> float:
        """The Lagrangian's scatter about a smooth function."""
        return float(np.linalg.norm(self.output_weights * self.local.fit.noise))

    @cached_property
    def regret(self) -> Regret:
        weights, local = self.output_weights, self.local
        hessian = np.tensordot(weights, local.fit.models.hessians, 1)
        directions, curvatures, holds = principal_directions(self.proposal, hessian)
        deviates = directions @ np.tensordot(weights, local.slope_deviates, 1)
        by_level = np.eye(len(local.effort))[local.readings[0].levels]
        # A variance from few parts is often far too small, the more so if they hold few samples.
        parts, samples = (np.maximum(k, 2) for k in (by_level.sum(axis=0), local.effort))
        by_level = by_level * (1 + 4 / (parts - 1) + 14 / (samples - 1))
        doubts = local.fit.doubts(weights, directions)
        return Regret(directions, curvatures, holds, deviates**2 @ by_level, *doubts)

    def _gain(self) -> float:
        now, step = self.models.values, self.proposal.step
        if self.proposal.restoring:
            before, after = violation(np.array([now, self.models.at(step)]), self.aim.scales)
            return float(before - after)
        repaid = self.proposal.weights[1:] @ np.maximum(now[1:], 0.0)
        # Regaining feasibility is worth its price, though the objective pays that back.
        owed = self.proposal.weights[1:] @ np.maximum(self.aim.shortfalls(self.local.values)[1:], 0)
        return float(max(repaid - self.models.change(step)[0], owed))


def _row_models(local: Local, aim: Aim) -> Quadratics:
    limits, models = aim.limits, local.fit.models
    gradients = limits.signs[:, None] * models.gradients[limits.outputs]
    hessians = limits.signs[:, None, None] * models.hessians[limits.outputs]
    slopes = np.linalg.norm(gradients, axis=1)
    exact = exact_margins(slopes, aim.multipliers, aim.tolerance(aim.multipliers))
    margins = limits.margins(aim.margins) + np.maximum(exact, 2 * local.rounding[limits.outputs])
    rows = Quadratics(limits.rows(local.values), gradients, hessians)
    return replace(rows, values=rows.values + np.append(0.0, margins[1:]))
