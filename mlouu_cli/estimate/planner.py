"""The levels and sample counts with which a multilevel estimate should end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlouu_cli.estimate.analysis import Analysis
from mlouu_cli.estimate.budget import Budget
from mlouu_cli.estimate.chains import best_chain
from mlouu_cli.estimate.forecast import Forecast, forecast
from mlouu_cli.estimate.goals import Goals
from mlouu_cli.estimate.limits import MIN_PILOT, MIN_SAMPLES
from mlouu_cli.estimate.samples import SampleSet

AIM = (0.99, 0.15)
"""A plan aims at the first figure times the bound, less the second times its doubt.

Aiming at the bound itself would miss it half the time, and take round after small round.
"""
INSURED_SAMPLES = 200
INSURANCE = (0.04, 0.12)
"""The shares of the cost that may go on each level, and on all, to reach so many samples."""
ROUNDING = 1e-12
"""Levels whose difference has no more than this share of the variance are equal."""
REFITS = 2
"""Weights and counts depend on each other, and are found in so many turns."""
SIMPLICITY = 0.03
"""Fewer levels are preferred even if they seem to cost this much more."""


@dataclass(frozen=True)
class Plan:
    """An allocation problem for the levels of `chain`, and its solution."""

    chain: tuple[int, ...]
    ahead: Forecast
    bounds: np.ndarray | None
    costs: np.ndarray
    floors: np.ndarray
    budget: float

    @cached_property
    def counts(self) -> np.ndarray:
        return self.ahead.counts_for(self.bounds, self.costs, self.floors, self.budget)

    def insured(self) -> Plan:
        """With counts that are cheap beside the whole, and give rare large differences a chance.

        Without them, a level whose pilot missed those would never be sampled again.
        """
        share = min(INSURANCE[0], INSURANCE[1] / len(self.costs))
        cheap = np.minimum(share * (self.counts @ self.costs) // self.costs, INSURED_SAMPLES)
        variances = self.ahead.variances
        differing = (variances > ROUNDING * variances.sum(axis=1, keepdims=True)).any(axis=0)
        floors = np.maximum(self.floors, cheap * differing)
        if (floors <= self.counts).all() or floors @ self.costs > self.budget:
            return self
        return replace(self, floors=floors)


@dataclass(frozen=True)
class Planner:
    goals: Goals
    samples: SampleSet
    budget: Budget
    afresh: bool = False
    """The samples in hand will be neither used nor paid for."""
    guarded: bool = True
    """Plan on the safe side, rather than for the likeliest outcome."""

    def forecast(self, analysis: Analysis) -> Forecast:
        options = self.goals.options
        return forecast(
            analysis,
            options.targets,
            self.samples.groups,
            summed=self.goals.summed,
            guarded=self.guarded,
            finite=options.numerical_allocation,
        )

    def plan(self, analysis: Analysis, ahead: Forecast) -> Plan:
        costs = self.samples.sample_costs(analysis.chain)
        if self.afresh:
            budget, held = self.budget.cap, np.full(len(costs), float(MIN_PILOT))
            floors = np.full(len(costs), float(MIN_SAMPLES))
        else:
            budget, held = self.budget.left + float(ahead.counts @ costs), ahead.counts
            floors = held + [max(MIN_SAMPLES - term.n, 0) for term in analysis.terms]
        if floors @ costs > budget:
            floors = held
        plan = Plan(analysis.chain, ahead, self._aims(ahead), costs, floors, budget)
        if analysis.weighted:
            plan = self._refit(analysis, plan)
        return plan.insured() if self.guarded and not ahead.groups else plan

    def _refit(self, analysis: Analysis, first: Plan) -> Plan:
        """The plan under the weights that its own counts will bring."""
        plan, costs = first, first.costs
        # Weights fitted to equal counts lean little on the coarse levels, and would keep them
        # small. So the first turn supposes at least equal spending on each.
        sizes = np.maximum(plan.counts, plan.counts[-1] * costs[-1] / costs)
        for _ in range(REFITS):
            ahead = self.forecast(analysis.anticipating(plan.ahead.shrinkage(sizes)))
            plan = replace(plan, ahead=ahead, bounds=self._aims(ahead))
            sizes = plan.counts
        # Without new samples the weights stay as they are, and so does the first plan.
        return first if (sizes == plan.ahead.counts).all() else plan

    def price(self, plan: Plan) -> float:
        """What carrying it out would still cost."""
        if self.afresh:
            return float(plan.counts @ plan.costs)
        return self.samples.price(self.samples.missing(plan.counts, plan.chain))

    def choose_levels(self, analysis: Analysis, plan: Plan) -> Plan:
        """Under `weighted`, move the samples to the best chain of levels, and give its plan."""
        options, samples = self.goals.options, self.samples
        if not options.weighted:
            return plan
        varying = (row for row in options.targets if analysis.noise(row).variances.any())
        chains = {best_chain(samples, analysis.linearise(row).gradient) for row in varying}
        if len(chains) > 1:
            union = tuple(sorted(set().union(*chains)))
            chains |= {union} if samples.has_terms(union) else set()
        plans = [plan]
        for chain in sorted(chains - {plan.chain}):
            other = self.goals.analyse(samples, chain)
            plans.append(self.plan(other, self.forecast(other)))
        best = min(plans, key=self._burden) if len(plans) > 1 else plan
        samples.chain = best.chain
        return best

    def _burden(self, plan: Plan) -> float:
        """The cost, or where a budget keeps the plan from its bounds, what meeting them would."""
        variances = plan.ahead.at(plan.counts).sum(axis=1)
        if plan.bounds is None:
            burden = float(variances.max())
        else:
            cost = self.price(plan) + (0.0 if self.afresh else self.samples.meter.spent)
            burden = cost * max(float((variances / plan.bounds).max()), 1.0)
        return burden * (1 + SIMPLICITY * len(plan.chain))

    def _aims(self, ahead: Forecast) -> np.ndarray | None:
        bounds = self.goals.bounds
        if bounds is None or ahead.groups or not self.guarded:
            return bounds
        return bounds * (AIM[0] - AIM[1] * ahead.total_doubt)
