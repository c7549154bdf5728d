"""What may be claimed of the answer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from mlouu_cli.optimize.adaptive.refine import Ending
from mlouu_cli.optimize.adaptive.search import Search
from mlouu_cli.optimize.boundary import Observation, Optimum
from mlouu_cli.optimize.limits import Limits
from mlouu_cli.optimize.options import TrustRegionOptions
from mlouu_cli.optimize.space import Space

_REASONS = {
    Ending.TOLERANCE: "The gain that remains is below the accuracy asked of the inner method.",
    Ending.UNSURE: "No step promises a gain, but a gain above the tolerance cannot be ruled out.",
    Ending.RADIUS: "The trust region fell below minimum_size.",
    Ending.CRAMPED: "The trust region fell below minimum_size before the tolerance was met.",
    Ending.DESIGNS: "max_function_evaluations was reached.",
    Ending.STEPS: "max_iterations was reached.",
}
_INFEASIBLE = "No design was found that meets the constraints; this one comes nearest."
_UNCONFIRMED = "The constraints could not be confirmed to the feasibility_confidence asked for."
_LINEAR = "The linear constraints and the bounds leave no feasible design."


def caveats(search: Search, confirmations: int) -> Iterator[str]:
    if search.wall and search.outlook and search.wall.stops(search.outlook.proposal.step):
        yield "The answer borders on designs at which the simulator fails, which may be better."
    if confirmations > 2:
        yield f"{confirmations} confirmations were needed, so the last may flatter the constraints."


def verdict(
    space: Space,
    limits: Limits,
    options: TrustRegionOptions,
    design: np.ndarray,
    estimate: Observation,
    ending: Ending,
    notes: Sequence[str] = (),
) -> Optimum:
    """`converged` needs both the search's claim and a confirmation that bears it out."""
    chances = limits.chances(estimate)
    feasible = space.linear_feasible and bool(np.all(chances >= options.feasibility_confidence))
    probability = limits.probability(estimate) if space.linear_feasible else 0.0
    reason, warnings = _REASONS[ending], []
    if not feasible:
        doubtful = _UNCONFIRMED if probability > 0.05 else _INFEASIBLE
        warnings.append(doubtful if space.linear_feasible else _LINEAR)
    warnings += notes
    parts = design, estimate, feasible, probability
    if ending is Ending.DESIGNS:
        return Optimum(*parts, "budget_exhausted", reason, tuple(warnings))
    if ending is Ending.STEPS:
        return Optimum(*parts, "iteration_limit", reason, tuple(warnings))
    if feasible and ending in (Ending.TOLERANCE, Ending.RADIUS):
        return Optimum(*parts, "converged", reason, tuple(warnings))
    return Optimum(*parts, "completed", reason if feasible else warnings[0], tuple(warnings))
