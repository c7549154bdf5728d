"""A study whose top method is an optimizer."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from mlouu_cli.optimize.boundary import Observation, Optimum, Query
from mlouu_cli.optimize.nowpac import nowpac
from mlouu_cli.optimize.snowpac import snowpac
from mlouu_cli.plan.records import Optimization
from mlouu_cli.study.designs import Designs
from mlouu_cli.study.findings import Findings
from mlouu_cli.study.history import History, as_point
from mlouu_cli.study.seeds import Seeds


def run_optimization(
    method: Optimization, findings: Findings, designs: Designs, seeds: Seeds
) -> None:
    optimum = _optimize(method, findings.history, designs, seeds.optimizer())
    findings.optimum = optimum
    findings.estimation = findings.history.estimation_at(optimum.design)
    findings.status = optimum.status
    findings.message = optimum.reason
    findings.warnings += optimum.warnings


def _optimize(
    method: Optimization, history: History, designs: Designs, seed: np.random.SeedSequence
) -> Optimum:
    if method.name == "adaptive_trust_region":
        from mlouu_cli.study.adaptive.run import run_adaptive

        assert designs.nested is not None
        return run_adaptive(method, designs.nested, history, seed)
    evaluate = partial(_evaluate, designs, history)
    if method.name == "nowpac":
        return nowpac(method.problem, method.options, evaluate, history.observe)
    return snowpac(method.problem, method.options, evaluate, seed, history.observe)


def _evaluate(
    designs: Designs, history: History, queries: Sequence[Query]
) -> list[Observation | None]:
    points = [as_point(query.design) for query in queries]
    responses = designs.evaluate(points, [query.independent for query in queries])
    observations: list[Observation | None] = []
    for query, response in zip(queries, responses, strict=True):
        history.record(query.design, response.estimates, query.purpose, response.estimation)
        pairs = np.array([(e.value, e.std_error) for e in response.estimates or ()])
        usable = len(pairs) and np.isfinite(pairs).all()
        observations.append(Observation(pairs[:, 0], pairs[:, 1]) if usable else None)
    return observations
