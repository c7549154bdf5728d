"""The parts of results.json that speak of designs."""

from __future__ import annotations

import math
from typing import Any

from mlouu_cli.estimate.result import Estimate
from mlouu_cli.plan.formulas import response_formulas
from mlouu_cli.plan.records import Model, Optimization
from mlouu_cli.study.findings import Findings


def optimization_record(method: Optimization, findings: Findings) -> dict[str, Any]:
    model, problem = method.model, method.problem
    objective, *constraints = (
        {"name": name, "formula": text}
        for name, text in zip(model.responses, response_formulas(model), strict=True)
    )
    limits = zip(constraints, problem.constraint_lower, problem.constraint_upper, strict=True)
    record: dict[str, Any] = {
        "objective": objective | {"sense": "max" if problem.maximize else "min"},
        "constraints": [
            named | {side: at for side, at in (("lower", low), ("upper", up)) if math.isfinite(at)}
            for named, low, up in limits
        ],
    }
    if best := findings.optimum or findings.history.step:
        pairs = zip(best.estimate.values, best.estimate.std_errors, strict=True)
        record["best"] = {
            "variables": dict(zip(_variables(model), best.design, strict=True)),
            "responses": dict(zip(model.responses, (Estimate(*p) for p in pairs), strict=True)),
            # An optimizer stopped early has not confirmed its incumbent, so it is not called
            # feasible on a coin toss.
            "feasible": findings.optimum.feasible
            if findings.optimum
            else best.feasibility_probability >= max(0.95, method.options.feasibility_confidence),
            "feasibility_probability": best.feasibility_probability,
            "confirmed": findings.optimum is not None,
        }
    return record


def history_record(findings: Findings) -> list[dict[str, Any]]:
    method = findings.plan.method
    variables, responses = _variables(method.model), method.model.responses
    history = []
    for number, entry in enumerate(findings.history.entries, 1):
        item: dict[str, Any] = {
            "evaluation": number,
            "variables": dict(zip(variables, entry.design, strict=True)),
        }
        if entry.estimates is None:
            item["failed"] = True
        else:
            item["responses"] = dict(zip(responses, entry.estimates, strict=True))
        item["cost"] = entry.cost
        if isinstance(method, Optimization):
            item |= {"purpose": entry.purpose, "radius": entry.radius, "accepted": entry.accepted}
        history.append(item)
    return history


def _variables(model: Model) -> list[str]:
    return [variable.name for variable in model.variables.active]
