"""The record of a multilevel estimate: its accuracy, its advice, or its projection."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mlouu_cli.estimate import advice
from mlouu_cli.estimate.analysis import Analysis
from mlouu_cli.estimate.goals import Goals
from mlouu_cli.estimate.planner import Planner
from mlouu_cli.estimate.result import Estimation, Projection, Status
from mlouu_cli.estimate.samples import SampleSet
from mlouu_cli.estimate.summary import summarise


def snapshot(
    goals: Goals, samples: SampleSet, analysis: Analysis, status: Status, iterations: int
) -> Estimation:
    """Of several goals, the record describes the one that is furthest from its bound."""
    targets, variances = goals.options.targets, goals.variances(analysis)
    worst = goals.worst(variances)
    bound = None if goals.bounds is None else float(goals.bounds[worst])
    plain = goals.aggregate(np.array([analysis.noise(row).spread[-1] for row in targets]))
    return replace(
        summarise(samples, analysis, targets, glance=status == "running"),
        status=status,
        iterations=iterations,
        variance=float(variances[worst]),
        tolerance=0.0 if bound == math.inf else bound,
        monte_carlo_cost=float(plain[worst] / variances[worst]) if variances[worst] else None,
    )


def conclude(
    goals: Goals, samples: SampleSet, analysis: Analysis, status: Status, iterations: int
) -> Estimation:
    estimation = snapshot(goals, samples, analysis, status, iterations)
    names = samples.setting.responses
    warnings = [
        *advice.variance_warnings(analysis, names),
        *advice.tail_warnings(estimation.levels, names),
        *advice.bias_warnings(analysis, estimation.levels, names),
    ]
    if goals.options.weighted:
        warnings += advice.dropped_warnings(samples.levels, analysis.chain)
    else:
        warnings += advice.waste_warnings(analysis, goals.options.targets, samples.meter.costs)
    return replace(estimation, warnings=tuple(warnings))


def project(planner: Planner) -> Estimation:
    """The pilot's estimate, and what the whole study is expected to take."""
    goals, samples = planner.goals, planner.samples
    planner = replace(planner, guarded=False)
    analysis = goals.analyse(samples)
    estimation = conclude(goals, samples, analysis, "completed", 0)
    plan = planner.choose_levels(analysis, planner.plan(analysis, planner.forecast(analysis)))
    counts = dict(zip(plan.chain, plan.counts, strict=True))
    per_level = tuple(int(counts.get(level.level, 0)) for level in estimation.levels)
    cost = planner.price(plan) + (0.0 if planner.afresh else samples.meter.spent)
    variances = plan.ahead.at(plan.counts).sum(axis=1)
    variance = float(variances[goals.worst(variances)])
    projection = Projection(per_level, cost / float(samples.meter.costs[-1]), variance)
    return replace(estimation, projection=projection)
