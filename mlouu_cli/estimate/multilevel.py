"""Multilevel Monte Carlo: a pilot, then rounds of planning and sampling."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mlouu_cli.estimate import advice
from mlouu_cli.estimate.analysis import Analysis
from mlouu_cli.estimate.boundary import Sampler, Setting
from mlouu_cli.estimate.budget import Budget
from mlouu_cli.estimate.goals import Goals
from mlouu_cli.estimate.options import MultilevelOptions
from mlouu_cli.estimate.result import Estimation, Projection, Status
from mlouu_cli.estimate.samples import SampleSet
from mlouu_cli.estimate.steps import next_counts, refuse_excess
from mlouu_cli.estimate.summary import summarise
from mlouu_cli.estimate.term import FINE, Moment

Observer = Callable[[Estimation], None]

OFFLINE = 1
"""The `purpose` of a pilot whose samples the estimate does not use."""
NEGATIVE_RETRIES = 3
"""Times that all levels are doubled because a variance came out negative."""


def multilevel(
    options: MultilevelOptions, setting: Setting, observe: Observer | None = None
) -> Sampler[Estimation]:
    """`observe` is shown the estimate so far before each further round."""
    return _Study(options, setting, observe).run()


class _Study:
    def __init__(
        self, options: MultilevelOptions, setting: Setting, observe: Observer | None
    ) -> None:
        self.options = options
        self.observe = observe
        self.samples = SampleSet(setting, options.sample_type)
        self.budget = Budget(self.samples, options.budget, options.cost_budget)
        self.goals = Goals(options, self.samples.groups)
        self.iterations = 0
        self.notes: list[str] = []

    def run(self) -> Sampler[Estimation]:
        mode, pilot = self.options.solution_mode, self.options.pilot_samples
        if mode.startswith("offline"):
            return (yield from self._offline())
        yield from self.budget.pilot(pilot)
        if (self.samples.counts < pilot).any():
            self.notes.append("At the costs measured, the budget covered only part of the pilot.")
        if mode == "online_projection":
            return self._project(self.budget.left, afresh=False)
        return (yield from self._iterate())

    def _iterate(self) -> Sampler[Estimation]:
        samples, goals, retries = self.samples, self.goals, 0
        while True:
            analysis = self._analyse()
            ahead = goals.forecast(analysis)
            met = goals.met(analysis, ahead.variances.sum(axis=1))
            if met and (retries == NEGATIVE_RETRIES or not self._negative(analysis)):
                return self._finish(analysis, "converged")
            if self.iterations >= self.options.max_iterations:
                return self._stop(analysis, "iteration_limit")
            if self.observe is not None:
                self.observe(self._summary(analysis, "running"))
            if met:
                retries += 1
                step = 2 * samples.counts
            else:
                wanted, ahead = goals.plan(samples, analysis, ahead, self.budget.left)
                step = next_counts(self.options, wanted, ahead, self.iterations + 1)
                refuse_excess(samples, wanted, step)
            before = samples.counts
            yield from self.budget.grow(step, self.iterations + 1)
            if (samples.counts == before).all():
                varies = ahead.variances.any() or goals.bounds is not None
                return self._stop(analysis, "budget_exhausted" if varies else "completed")
            self.iterations += 1

    def _offline(self) -> Sampler[Estimation]:
        """One allocation from a pilot that is neither charged nor used in the estimate."""
        online, options = self.samples, self.options
        self.samples = pilot = SampleSet(online.setting, options.sample_type, purpose=OFFLINE)
        yield from pilot.grow(options.pilot_samples)
        cap = Budget(pilot, options.budget, options.cost_budget).cap
        if options.solution_mode == "offline_projection":
            return self._project(cap, afresh=True)
        analysis = self._analyse()
        ahead = self.goals.forecast(analysis)
        wanted, _ = self.goals.plan(pilot, analysis, ahead, cap, afresh=True)
        refuse_excess(pilot, wanted, wanted)
        self.samples, self.iterations = online, 1
        online.chain = pilot.chain
        yield from self.budget.pilot(wanted.astype(int).tolist(), iteration=1)
        estimation = self._stop(self._analyse(), "completed")
        if estimation.status == "completed" and options.tolerance is not None:
            note = "The one allocation made from the offline pilot did not meet the tolerance."
            return replace(estimation, warnings=(note, *estimation.warnings))
        return estimation

    def _project(self, room: float, afresh: bool) -> Estimation:
        samples, goals, analysis = self.samples, self.goals, self._analyse()
        ahead = goals.forecast(analysis, guarded=False)
        counts, ahead = goals.plan(samples, analysis, ahead, room, afresh=afresh, guarded=False)
        cost = counts @ samples.sample_costs()
        if not afresh:
            cost = samples.meter.spent + samples.price(samples.missing(counts))
        per_level = [0] * len(samples.setting.seeds)
        for level, count in zip(samples.chain, counts, strict=True):
            per_level[level] = int(count)
        variances = ahead.at(counts).sum(axis=1)
        variance = float(variances[self._worst(variances)])
        projection = Projection(tuple(per_level), float(cost / samples.meter.costs[-1]), variance)
        return replace(self._finish(analysis, "completed"), projection=projection)

    def _analyse(self) -> Analysis:
        analysis = Analysis(self.samples.terms(), self.options.weighted)
        self.goals.anchor(analysis)
        return analysis

    def _negative(self, analysis: Analysis) -> bool:
        """Whether a target rests on a variance that is negative, though the response varies."""
        moments = {m for row in self.options.targets for m in analysis.linearise(row).gradient}
        return any(
            analysis.moment(m) < 0 < analysis.terms[-1].mean(FINE, m)
            for m in moments
            if m == Moment("variance", m.response)
        )

    def _stop(self, analysis: Analysis, status: Status) -> Estimation:
        """No more can be drawn, so no margin is asked of the variance."""
        met = self.goals.met(analysis, self.goals.variances(analysis))
        return self._finish(
            analysis, "converged" if met and not self._negative(analysis) else status
        )

    def _worst(self, variances: np.ndarray) -> int:
        bounds = self.goals.bounds
        return int(np.argmax(variances if bounds is None else variances / bounds))

    def _summary(self, analysis: Analysis, status: Status) -> Estimation:
        targets, bounds = self.options.targets, self.goals.bounds
        variances = self.goals.variances(analysis)
        worst = self._worst(variances)
        bound = None if bounds is None else float(bounds[worst])
        plain = self.goals.aggregate(np.array([analysis.noise(row).spread[-1] for row in targets]))
        return replace(
            summarise(self.samples, analysis, targets, glance=status == "running"),
            status=status,
            iterations=self.iterations,
            variance=float(variances[worst]),
            tolerance=0.0 if bound == math.inf else bound,
            monte_carlo_cost=float(plain[worst] / variances[worst]) if variances[worst] else None,
        )

    def _finish(self, analysis: Analysis, status: Status) -> Estimation:
        estimation = self._summary(analysis, status)
        return replace(estimation, warnings=(*self.notes, *self._advice(analysis, estimation)))

    def _advice(self, analysis: Analysis, estimation: Estimation) -> Iterator[str]:
        names = self.samples.setting.responses
        yield from advice.variance_warnings(analysis, names)
        yield from advice.tail_warnings(estimation.levels, names)
        yield from advice.bias_warnings(analysis, estimation.levels, names)
        if not self.options.weighted:
            yield from advice.waste_warnings(
                analysis, self.options.targets, self.samples.meter.costs
            )
