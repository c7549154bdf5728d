"""When the search goes on with more samples, or with other levels."""

from __future__ import annotations

import numpy as np

from mlouu_cli.optimize.adaptive.effort import grown
from mlouu_cli.optimize.adaptive.outlook import Outlook
from mlouu_cli.optimize.adaptive.search import Search

MOST_ESTIMATES = 2.0
"""A design costs at most so many of the inner method's estimates."""
LAST_STEPS = 3
"""Designs kept for placing the answer once the constraints are known well."""
SURVEY_REACH = 0.15
"""How far from where the levels were surveyed their worth is taken to be the same."""
SURVEYS = 5


class Sharpener:
    """Each method returns whether it changed the search's effort."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self._surveyed = search.point
        self._surveys = 0

    def clarify(self, outlook: Outlook) -> bool:
        """More samples, if an output that matters is too vague for its errors to say so."""
        reading = self.search.reading
        vague = np.flatnonzero(reading.vague & (outlook.output_weights != 0))
        if not len(vague):
            return False
        losses = reading.variances(vague[0], len(self.search.effort))
        return self.grow(losses, losses.sum() / 3)

    def grow(self, losses: np.ndarray, goal: float) -> bool:
        """Towards the effort at which the `losses` (levels,) sum to `goal`."""
        search, accuracy = self.search, self.search.anchor.accuracy
        if self.review():
            return True
        most_cost = min(MOST_ESTIMATES * accuracy.cost, accuracy.most_cost)
        prices = search.archive.oracle.prices(search.effort)
        effort = grown(search.effort, losses, goal, prices, most_cost)
        if effort == search.effort or not self._has_room():
            return False
        search.radius = max(search.radius, search.options.initial_size / 30)
        return search.switch(effort)

    def review(self) -> bool:
        """Surveys the levels again after a long way, before much more is spent on them."""
        search, archive = self.search, self.search.archive
        near = np.linalg.norm(search.point - self._surveyed) <= SURVEY_REACH
        if near or len(search.effort) == 1 or self._surveys == SURVEYS or not self._has_room():
            return False
        self._surveyed, self._surveys = search.point, self._surveys + 1
        survey = archive.oracle.survey(archive.design(search.centre))
        if survey is None or np.array_equal(np.sign(survey.effort), np.sign(search.effort)):
            return False
        anchor = archive.anchor(search.centre, survey.effort)
        if anchor is None:
            return False
        search.anchor = anchor
        return search.switch(survey.effort)

    def _has_room(self) -> bool:
        """A new effort may need a new stencil."""
        return self.search.archive.room >= self.search.archive.space.size + LAST_STEPS
