"""The whole method: survey the levels, explore, refine, and confirm on independent samples."""

from __future__ import annotations

import numpy as np

from mlouu_cli.errors import SimulationError
from mlouu_cli.optimize.adaptive.anchor import Anchor
from mlouu_cli.optimize.adaptive.archive import Archive
from mlouu_cli.optimize.adaptive.boundary import Oracle, Survey
from mlouu_cli.optimize.adaptive.explore import explore
from mlouu_cli.optimize.adaptive.firming import pooled
from mlouu_cli.optimize.adaptive.margins import quantile
from mlouu_cli.optimize.adaptive.refine import Ending, Refinement
from mlouu_cli.optimize.adaptive.search import Search
from mlouu_cli.optimize.adaptive.sharpening import LAST_STEPS
from mlouu_cli.optimize.adaptive.verdict import caveats, verdict
from mlouu_cli.optimize.boundary import Observation, Observe, Optimum
from mlouu_cli.optimize.limits import Limits, violation
from mlouu_cli.optimize.options import Problem, TrustRegionOptions
from mlouu_cli.optimize.space import Space

START_TRIES = 30
CONFIRMATIONS = 4
NEAR_LIMIT = 2.5
"""In standard errors beyond the confidence level: nearer constraints get a tight confirmation."""


def adaptive_trust_region(
    problem: Problem,
    options: TrustRegionOptions,
    oracle: Oracle,
    seed: np.random.SeedSequence,
    observe: Observe,
) -> Optimum:
    space, limits = Space(problem), Limits(problem, options.constraint_tolerance)
    # One design of the budget is the confirmation's.
    archive = Archive(space, oracle, options.max_evaluations - 1)
    if space.size == 0 or archive.allowance < 2:
        design = space.design(space.start)
        ending = Ending.DESIGNS if space.size else Ending.TOLERANCE
        return verdict(space, limits, options, design, _confirm(oracle, design, False), ending)
    anchor, survey = _start(archive, options, np.random.default_rng(seed))
    search = Search(archive, limits, options, anchor, observe)
    explore(search, survey)
    _begin_refinement(search, anchor)
    refinement = Refinement(search)
    confirmations = 0
    while True:
        ending = refinement.run()
        hopeful = _retreat_if_infeasible(search)
        design = archive.design(search.centre)
        estimate = _confirm(oracle, design, hopeful and _near_a_limit(search))
        confirmations += 1
        passed = np.all(limits.chances(estimate) >= options.feasibility_confidence)
        again = confirmations < CONFIRMATIONS and search.steps_left > 1
        if passed or not hopeful or not again or search.outlook is None:
            notes = list(caveats(search, confirmations))
            return verdict(space, limits, options, design, estimate, ending, notes)
        archive.allowance -= 1
        search.anchor = pooled(search, search.outlook, estimate)
        search.radius = max(search.radius, options.initial_size / 4)


def _start(
    archive: Archive, options: TrustRegionOptions, rng: np.random.Generator
) -> tuple[Anchor, Survey]:
    """The start, or if the simulator fails there, the first design that works ever farther off."""
    space, point = archive.space, archive.space.start
    for attempt in range(min(START_TRIES, archive.allowance)):
        [index] = archive.add(point[None])
        survey = archive.oracle.survey(archive.design(index))
        if survey and (anchor := archive.anchor(index, survey.effort)):
            return anchor, survey
        radius = min(options.initial_size * 1.3**attempt, 2 * space.largest_radius)
        step = rng.standard_normal((1, space.size))
        step *= radius / np.linalg.norm(step)
        point = space.start + space.region(space.start, radius).pull_in(step)[0]
    raise SimulationError(
        f"The simulator failed at the initial point and at the {attempt} designs tried around it."
    )


def _begin_refinement(search: Search, start: Anchor) -> None:
    """Which levels help may have changed on the way from the start."""
    archive, size = search.archive, search.options.initial_size
    if search.centre != start.index:
        survey = archive.oracle.survey(archive.design(search.centre))
        search.anchor = (survey and archive.anchor(search.centre, survey.effort)) or search.anchor
    search.radius = min(float(np.clip(search.radius, size / 4, size)), archive.space.largest_radius)
    search.stumbled = False
    search.switch(search.anchor.effort)
    if archive.room > archive.space.size + LAST_STEPS:
        search.measure_noise()


def _retreat_if_infeasible(search: Search) -> bool:
    """Moves to the best design thought feasible. If there is none: the nearest, and False."""
    outlook = search.outlook
    if outlook is None or outlook.feasible:
        return True
    indices, rows = search.standings(outlook)
    broken = violation(rows, outlook.aim.scales)
    best = np.lexsort((rows[:, 0], broken))[0]
    search.centre = indices[best]
    search.look()
    return bool(broken[best] == 0)


def _near_a_limit(search: Search) -> bool:
    values = search.outlook.local.values if search.outlook else search.anchor.values
    errors = search.anchor.accuracy.plain[search.limits.outputs]
    reach = (quantile(search.options.feasibility_confidence) + NEAR_LIMIT) * errors
    return bool(np.any(((errors > 0) & (search.limits.rows(values) > -reach))[1:]))


def _confirm(oracle: Oracle, design: np.ndarray, tight: bool) -> Observation:
    estimate = oracle.confirm(design, tight)
    if estimate is None:
        raise SimulationError(
            f"The final design {design.tolist()} could not be confirmed: too many of its "
            "simulations failed, or a statistic is not finite there."
        )
    return estimate
