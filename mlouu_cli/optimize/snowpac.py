"""SNOWPAC: NOWPAC's iteration for responses that come with standard errors."""

from __future__ import annotations

import numpy as np

from mlouu_cli.optimize.boundary import Evaluate, Observe, Optimum
from mlouu_cli.optimize.confirmation import conclude, confirm, holds
from mlouu_cli.optimize.options import Problem, TrustRegionOptions
from mlouu_cli.optimize.refinement import Refinement
from mlouu_cli.optimize.search import Search, Stop
from mlouu_cli.optimize.smoothing import margin_share
from mlouu_cli.optimize.surrogate import Interpolation
from mlouu_cli.optimize.tuning import COMMON_NOISE

CLEAR = 30.0
"""Smoothing begins when a step promises less than this many standard errors."""
SECOND_CHANCES = 2
"""How often a design that its confirming evaluations leave short of feasible is moved."""


def snowpac(
    problem: Problem,
    options: TrustRegionOptions,
    evaluate: Evaluate,
    seed: np.random.SeedSequence,
    observe: Observe,
) -> Optimum:
    search = Search(problem, options, evaluate, observe)
    try:
        _descend(search, problem.common_samples)
    except Stop as stop:
        return conclude(search, stop, confirm(search) if search.evaluations.noisy.any() else None)
    refinement = Refinement(search, problem.common_samples, np.random.default_rng(seed))
    ending = refinement.run()
    estimate = refinement.confirmed()
    for _ in range(SECOND_CHANCES):
        if estimate is None or holds(search, estimate) or not refinement.retreat():
            break
        estimate = refinement.confirmed()
    return conclude(search, ending, estimate)


def _descend(search: Search, common: bool) -> None:
    """Steps on the values as observed, for as long as the gains stand well clear of the noise."""
    evaluations = search.evaluations
    confidence = search.options.feasibility_confidence
    margin = margin_share(1.0, evaluations.confirmations, confidence, search.bias)
    observed = Interpolation(evaluations, search.limits, COMMON_NOISE if common else 1.0, margin)
    search.surrogate = observed
    search.start()
    while True:
        move = search.plan()
        noise = np.linalg.norm(move.proposal.weights * observed.noise(search.centre))
        if abs(move.gain) < CLEAR * noise and len(evaluations.points) > search.space.size:
            return
        search.advance(move)
        search.stop_if_collapsed()
