"""Which levels `adaptive_trust_region` samples, and how few samples it starts with."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mlouu_cli.estimate.analysis import Analysis
from mlouu_cli.estimate.boundary import Sampler, TooFewSamples
from mlouu_cli.estimate.limits import MIN_PILOT
from mlouu_cli.estimate.options import MultilevelOptions, Row, SamplingOptions
from mlouu_cli.estimate.samples import Request, SampleSet
from mlouu_cli.optimize.adaptive.boundary import Effort, Survey
from mlouu_cli.study.adaptive.accuracy import cost_cap

FEWEST = 5
"""Counts are this times a power of two, which keeps the blocks of Latin hypercubes whole."""
ALONE = 4
"""A level that is not the correction to another starts with this many times the fewest."""
MOST_AT_FIRST = 160
SURVEY_SAMPLES = 10
CHEAP_SHARE = 0.25
"""Of the finest level's cost: what a coarser one is given before anything is known of it."""
CLEAR_SAVING = 0.6
"""A level is dropped if that cuts the cost to this share. The survey is too small for less."""
COUNTED_SHARES = {
    "probability": 1 / 8,
    "quantile": 1 / 8,
    "gen_reliability_level": 1 / 8,
    "gen_reliability": 1 / 2,
}
"""These statistics rest on rare samples, so a search starts with this share of those asked for."""


def chain_of(effort: Effort) -> tuple[int, ...]:
    return tuple(level for level, count in enumerate(effort) if count)


def counts_of(effort: Effort) -> list[int]:
    return [count for count in effort if count]


def counted_share(row: Row) -> float:
    return max((COUNTED_SHARES.get(statistic.kind, 0.0) for _, statistic in row), default=0.0)


def sample_prices(effort: Effort, costs: np.ndarray) -> np.ndarray:
    """(levels,): C_l + C_partner on the levels in use."""
    chain, prices = list(chain_of(effort)), np.zeros(len(costs))
    prices[chain] = costs[chain] + np.append(0.0, costs[chain[:-1]])
    return prices


def survey_levels(
    samples: SampleSet, options: SamplingOptions | MultilevelOptions, rows: Sequence[Row]
) -> Sampler[Survey]:
    """Runs a few points on every level, and more if the simulator skips many of them."""
    levels = tuple(range(len(samples.setting.seeds)))
    drawn = _survey_size(options)
    yield from _on_all_levels(samples, drawn)
    growth = 1
    while 0 < (usable := samples.term(levels[::-1]).n) < 0.75 * drawn and growth < 8:
        growth *= 2
        yield from _on_all_levels(samples, growth * drawn)
    if usable < MIN_PILOT:
        raise TooFewSamples("Too few of the survey's simulations gave results.")
    # Sobol points come in fewer copies, and each copy is even only at a power of two.
    fewest = growth * (2 * samples.groups if 0 < samples.groups < FEWEST else FEWEST)
    if isinstance(options, SamplingOptions):
        effort = (_first_count(ALONE * fewest, options.samples, rows),)
        return Survey(effort, effort)
    costs = samples.meter.costs
    chain = _useful_chain(_influences(samples, options), costs)
    if chain != levels and cost_cap(options, costs) == math.inf:
        # Ten samples often slander a level, and losing a good one is costly.
        yield from _on_all_levels(samples, 2 * growth * drawn)
        chain = _useful_chain(_influences(samples, options), costs)
    counts = _first_counts(chain, costs, fewest, cost_cap(options, costs))
    coarse = chain[0] if len(chain) > 1 else 0
    alone = max(counts[coarse] // 2, ALONE * fewest)
    return Survey(counts, tuple(alone * (level == coarse) for level in levels))


def _on_all_levels(samples: SampleSet, count: int) -> Sampler[None]:
    """Tops up the finest level's first `count` points, which some levels may have run already."""
    levels = range(len(samples.setting.seeds))
    held = [samples.term((levels[-1], level)).drawn for level in levels]
    yield from samples.simulate(
        [
            Request(
                levels[-1], tuple(level for level in levels if held[level] == start), start, count
            )
            for start in sorted(set(held))
            if start < count
        ]
    )


def _survey_size(options: SamplingOptions | MultilevelOptions) -> int:
    if isinstance(options, SamplingOptions):
        return min(SURVEY_SAMPLES, options.samples)
    capped = options.budget is not None or options.cost_budget is not None
    # The pilot is known to fit the budget.
    return min(SURVEY_SAMPLES, *options.pilot_samples) if capped else SURVEY_SAMPLES


def _first_count(count: int, asked: int, rows: Sequence[Row]) -> int:
    share = max(map(counted_share, rows))
    while count < share * asked:
        count *= 2
    return min(count, asked)


def _first_counts(chain: Sequence[int], costs: np.ndarray, fewest: int, cap: float) -> Effort:
    counts = np.zeros(len(costs), int)
    counts[list(chain)] = fewest
    counts[chain[0]] = ALONE * fewest
    prices = sample_prices(tuple(counts), costs)
    share = CHEAP_SHARE * counts[-1] * prices[-1]
    for level in chain[:-1]:
        while 2 * counts[level] * prices[level] <= share and counts[level] < MOST_AT_FIRST:
            counts[level] *= 2
    while counts @ prices > cap and counts.max() > MIN_PILOT:
        counts = np.where(counts > 0, np.maximum(counts // 2, MIN_PILOT), 0)
    return tuple(counts.tolist())


def _influences(samples: SampleSet, options: MultilevelOptions) -> np.ndarray:
    """(levels, targets, n): what each point adds to each target's error on each level."""
    levels = range(len(samples.setting.seeds))
    term, finest = samples.term(tuple(levels)[::-1]), Analysis([samples.term((levels[-1],))])
    gradients = [finest.linearise(row).gradient for row in options.targets]
    psi = np.array([[term.psi(side, g) for g in gradients] for side in levels])[::-1]
    if options.weighted:
        norms = np.sum(psi**2, axis=2, keepdims=True)
        psi = psi * np.sum(psi * psi[-1], axis=2, keepdims=True) / np.where(norms > 0, norms, 1.0)
    return psi


def _useful_chain(psi: np.ndarray, costs: np.ndarray) -> tuple[int, ...]:
    """The chain of least cost (sum sqrt(V C))^2, if that is clearly below the cost of all."""

    def link(coarse: int, fine: int) -> float:
        return float(np.linalg.norm(psi[fine] - psi[coarse]) * np.sqrt(costs[fine] + costs[coarse]))

    best: list[tuple[float, tuple[int, ...]]] = []
    for fine, cost in enumerate(costs):
        alone = float(np.linalg.norm(psi[fine]) * np.sqrt(cost)), (fine,)
        joined = [(work + link(chain[-1], fine), (*chain, fine)) for work, chain in best]
        best.append(min(alone, *joined) if joined else alone)
    whole = best[0][0] + sum(link(level - 1, level) for level in range(1, len(costs)))
    work, chain = best[-1]
    return chain if work**2 < CLEAR_SAVING * whole**2 else tuple(range(len(costs)))
