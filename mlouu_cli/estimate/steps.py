"""How far one iteration goes towards the counts that a plan asks for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlouu_cli.errors import UsageError
from mlouu_cli.estimate.forecast import Forecast
from mlouu_cli.estimate.limits import sample_limit
from mlouu_cli.estimate.nets import RATES
from mlouu_cli.estimate.options import MultilevelOptions
from mlouu_cli.estimate.planner import Plan
from mlouu_cli.estimate.samples import SampleSet

CAUTION = 2.0
"""Standard errors by which a step stays below the plan."""
FREE_GROWTH = 2.0
"""A level may always grow by this factor."""
LARGEST_GROWTH = 100.0
STAGE = 5.0
"""With Sobol or Latin hypercube points, one iteration aims at this much less variance."""
HOPE = 0.5
"""Added to the rate of Sobol points, which rises as they grow; a shortfall costs only a round."""
SURE_SAMPLES = 10_000
"""With fewer, a plan that is only a little over the limit may yet come down."""
SURE_EXCESS = 10.0


def next_counts(options: MultilevelOptions, plan: Plan, iteration: int) -> np.ndarray:
    """The counts after iteration number `iteration`, counted from 1."""
    wanted, held = plan.counts, plan.ahead.counts
    share = _relaxation(options, iteration)
    if share is not None:
        return held + np.ceil(share * (wanted - held))
    if iteration >= options.max_iterations:
        return wanted
    if plan.ahead.groups:
        return _staged(plan, options.sample_type == "sobol")
    return _cautious(wanted, plan.ahead)


def _staged(plan: Plan, sobol: bool) -> np.ndarray:
    """Even points gain more as they grow, so the levels that can wait may never need to."""
    ahead = plan.ahead
    if sobol:
        ahead = replace(ahead, rates=ahead.rates + HOPE)
    totals = ahead.variances.sum(axis=1)
    bounds = np.full(len(totals), totals.max() / STAGE)
    if plan.bounds is not None:
        bounds = np.maximum(totals / STAGE, plan.bounds)
    if not bounds.all():
        return plan.counts
    return ahead.counts_for(bounds, plan.costs, plan.floors, plan.budget)


def _relaxation(options: MultilevelOptions, iteration: int) -> float | None:
    if options.relaxation_factors:
        return options.relaxation_factors[:iteration][-1]
    if options.recursive_relaxation is not None:
        return 1 - (1 - options.recursive_relaxation) ** iteration
    return None


def _cautious(wanted: np.ndarray, ahead: Forecast) -> np.ndarray:
    """Samples cannot be given back, so take only those that are nearly sure to be needed."""
    held = ahead.counts
    doubts = np.maximum(ahead.doubts, ahead.total_doubt)
    sure = np.minimum(np.ceil(wanted * np.exp(-CAUTION * doubts)), held * LARGEST_GROWTH)
    if (sure > held * FREE_GROWTH**2).any():
        # Levels that grow this much will sharpen the plan for the others, which can wait.
        return np.maximum(sure, held)
    return np.maximum(sure, np.minimum(wanted, held * FREE_GROWTH))


def refuse_excess(samples: SampleSet, plan: Plan, step: np.ndarray) -> None:
    """Raise if the plan is past the limit on samples, as soon as that is clear."""
    limit = sample_limit(len(samples.setting.responses))
    wanted, held = plan.counts, plan.ahead.counts
    total = least = wanted.sum()
    if plan.ahead.groups:
        # Even points may yet converge faster than they have so far.
        best = RATES[1] if held.sum() < SURE_SAMPLES else plan.ahead.rates + HOPE
        least = held @ (wanted / held) ** (plan.ahead.rates / best)
    elif held.sum() < SURE_SAMPLES:
        least /= SURE_EXCESS
    if max(least, step.sum()) > limit:
        cost = wanted @ samples.sample_costs() / samples.meter.costs[-1]
        raise UsageError(
            f"This estimate would take about {total:.2g} samples, at a projected cost of "
            f"{cost:.2g} finest-level simulations; the limit is {limit:,} samples. Loosen "
            "convergence_tolerance, which bounds the estimator's variance, or set a smaller "
            "budget with max_function_evaluations."
        )
