"""The inner method as `adaptive_trust_region` reads it: the accuracy wanted at the answer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlouu_cli.errors import UsageError
from mlouu_cli.estimate.allocation import allocate
from mlouu_cli.estimate.analysis import Analysis
from mlouu_cli.estimate.boundary import Sampler, Setting
from mlouu_cli.estimate.limits import MIN_SAMPLES, sample_limit
from mlouu_cli.estimate.multilevel import multilevel
from mlouu_cli.estimate.options import MultilevelOptions, Row, SamplingOptions
from mlouu_cli.estimate.result import Estimation
from mlouu_cli.estimate.sampling import sample
from mlouu_cli.estimate.term import FINE
from mlouu_cli.optimize.adaptive.boundary import Accuracy

Options = SamplingOptions | MultilevelOptions

SOUND_PILOT = 100
ENOUGH_TO_REFUSE = 2000
"""Samples. Far from the answer, where fewer do, the spread may be much larger than there."""


def tightening(max_evaluations: int) -> int:
    """The factor on the samples of a confirmation that decides feasibility.

    It shrinks the safety margin by its root, and costs twice itself in estimates. That stays a
    small part of what a search with a full estimate at each design would have been allowed.
    """
    return 3 if max_evaluations >= 200 else 2


def cost_cap(options: Options, costs: np.ndarray) -> float:
    """The inner budget, in the units of `costs`."""
    if isinstance(options, SamplingOptions):
        return math.inf
    return min((options.budget or math.inf) * float(costs[-1]), options.cost_budget or math.inf)


def with_sound_pilot(options: Options, chain: Sequence[int], prices: np.ndarray) -> Options:
    """More pilot samples on the chain's first level, for at most the pilot's own cost again.

    Under a loose tolerance the pilot is the whole confirmation, and twenty samples that happen to
    miss the tails claim a small error for a small sigma. `prices` has an entry per level.
    """
    if isinstance(options, SamplingOptions) or options.relative:
        return options
    if options.budget is not None or options.cost_budget is not None:
        return options
    pilot, first = list(options.pilot_samples), chain[0]
    spare = float(prices @ pilot)
    while pilot[first] < SOUND_PILOT and (price := pilot[first] * prices[first]) <= spare:
        pilot[first], spare = 2 * pilot[first], spare - price
    return replace(options, pilot_samples=tuple(pilot))


def confirmation(
    options: Options, setting: Setting, chain: tuple[int, ...], factor: int
) -> Sampler[Estimation]:
    """The inner method on the levels of `chain`, with its variance divided by `factor`."""
    if isinstance(options, SamplingOptions):
        return sample(replace(options, samples=factor * options.samples), setting)
    if options.tolerance is not None:
        options = replace(options, tolerance=options.tolerance / factor)
    return multilevel(options, setting, chain=chain)


def accuracy_of(
    analysis: Analysis,
    options: Options,
    rows: Sequence[Row],
    prices: np.ndarray,
    cap: float,
    factor: int,
) -> Accuracy:
    """Predicts the inner method's sample counts from `analysis`, and from them its errors."""
    variances = _per_sample(analysis, rows)

    def errors(counts: np.ndarray) -> np.ndarray:
        return np.sqrt(variances @ (1 / counts))

    if isinstance(options, SamplingOptions):
        asked = plain = np.array([float(options.samples)])
        tight = factor * plain
    else:
        levels = [term.levels[FINE] for term in analysis.terms]
        pilot = np.array(options.pilot_samples, float)[levels]
        targets = _per_sample(analysis, options.targets)
        if options.aggregation == "sum":
            targets = targets.sum(axis=0, keepdims=True)
        floors = np.maximum(pilot, MIN_SAMPLES) if cap == math.inf else pilot
        asked, tight = (
            _counts(targets, options, pilot, prices, cap, part) for part in (1, 1 / factor)
        )
        plain, tight = np.maximum(asked, floors), np.maximum(tight, floors)
        _refuse_excess(analysis, float(plain.sum()))
        # A level that the targets do not need keeps its pilot, which the other rows then get.
        needed = targets.any(axis=0) & (errors(plain).max() <= np.sqrt(targets @ (1 / plain)).max())
        asked = np.where(needed, asked, plain)
    return Accuracy(errors(asked), errors(plain), errors(tight), float(plain @ prices), cap)


def _refuse_excess(analysis: Analysis, needed: float) -> None:
    """Stops a search that has begun to pay for an accuracy that no confirmation could reach."""
    limit = sample_limit(len(analysis.terms[0].values[FINE]))
    drawn = sum(term.drawn for term in analysis.terms)
    # The variance of even points may fall as fast as 1 / N^3.
    least = drawn * (needed / drawn) ** (1 / 3 if analysis.terms[0].groups else 1)
    if least > limit and drawn >= ENOUGH_TO_REFUSE:
        raise UsageError(
            f"The inner convergence_tolerance would take about {needed:.2g} samples, more than "
            f"the limit of {limit:,}. Loosen it, or give the inner method a budget."
        )


def _per_sample(analysis: Analysis, rows: Sequence[Row]) -> np.ndarray:
    """(rows, terms): V, such that a row's variance is taken to be sum V / N."""
    drawn = np.array([term.drawn for term in analysis.terms])
    variances = np.array([analysis.noise(row).variances for row in rows])
    # The reported error also covers what the samples cannot show, such as an event none met.
    unseen = [analysis.estimate(row).std_error ** 2 for row in rows] - variances.sum(axis=1)
    variances[:, 0] += np.where(variances.any(axis=1), 0.0, unseen)
    return variances * drawn


def _counts(
    goals: np.ndarray,
    options: MultilevelOptions,
    pilot: np.ndarray,
    prices: np.ndarray,
    cap: float,
    part: float,
) -> np.ndarray:
    """(terms,): real counts that bring the (goals, terms) to `part` of the tolerance."""
    goals = goals[goals.any(axis=1)]
    if not len(goals) or not options.max_iterations or "projection" in options.solution_mode:
        return pilot
    bounds = goals @ (1 / pilot)
    if not options.relative or options.tolerance is None:
        bounds = np.full(len(goals), bounds.max() if options.tolerance is None else 1.0)
    bounds = bounds * part * (options.tolerance or 1.0)
    counts = np.max([allocate(g, prices, b) for g, b in zip(goals, bounds, strict=True)], axis=0)
    if options.tolerance is None or counts @ prices > cap:
        counts = counts * (cap / (counts @ prices))
    return np.where(counts > 0, counts, pilot)
