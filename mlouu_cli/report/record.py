"""Findings as the plain data that results.json holds (docs/results.md)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mlouu_cli.estimate.options import Statistic
from mlouu_cli.estimate.result import Estimate, Estimation, LevelSummary
from mlouu_cli.plan.formulas import formula
from mlouu_cli.plan.records import NestedModel, Optimization, Plan, Sampling
from mlouu_cli.report.design_record import history_record, optimization_record
from mlouu_cli.study.blas import NUMPY, BlasThreads
from mlouu_cli.study.findings import Findings, sampling_method
from mlouu_cli.study.ledger import Ledger
from mlouu_cli.version import __version__

Record = dict[str, Any]

FORMAT = 1
HISTOGRAM_BINS = 30


def build_record(findings: Findings) -> Record:
    method, ledger = findings.plan.method, findings.ledger
    record = heading(findings.plan, findings.seed, findings.status, findings.message)
    record |= cost_record(ledger)
    if isinstance(method, Optimization):
        record |= optimization_record(method, findings)
    sampling = sampling_method(method)
    if sampling is not None:
        if findings.estimation is not None:
            with BlasThreads([NUMPY]).single():  # Estimates are computed as they are asked for.
                record |= _estimation_record(sampling, findings.estimation)
        record["levels"] = _levels(findings, sampling)
    if sampling is method and findings.estimation is not None:
        record |= _accuracy(findings.estimation, ledger.equivalent_evaluations)
    if not isinstance(method, Sampling) or isinstance(method.model, NestedModel):
        record["history"] = history_record(findings)
    record["warnings"] = list(dict.fromkeys(findings.warnings))
    record["deck"] = deck_record(findings.plan)
    return strict(record)


def heading(plan: Plan, seed: int | None, status: str, message: str) -> Record:
    record = {"format": FORMAT, "status": status, "message": message, "method": plan.method.name}
    return record | ({} if seed is None else {"seed": seed}) | {"version": __version__}


def cost_record(ledger: Ledger) -> Record:
    cost = {
        "equivalent_evaluations": ledger.equivalent_evaluations,
        "simulations": ledger.tally.simulations.total(),
        "reused": ledger.tally.reused,
        "failed": ledger.tally.failed,
    }
    return {"cost": cost}


def deck_record(plan: Plan) -> Record:
    return {"name": plan.deck.name, "text": plan.text}


def strict(data: Any) -> Any:
    """`data` in JSON's own types, with null for each number that is not finite."""
    if isinstance(data, dict):
        return {key: strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [strict(value) for value in data]
    if isinstance(data, np.ndarray | np.generic):
        return strict(data.tolist())
    if isinstance(data, Estimate):
        return strict({"value": data.value, "std_error": data.std_error})
    return None if isinstance(data, float) and not math.isfinite(data) else data


def _estimation_record(method: Sampling, estimation: Estimation) -> Record:
    names = method.model.responses
    record: Record = {}
    if method.final_moments != "none":
        record["statistics"] = {
            name: {
                kind: estimation.estimate(((1.0, Statistic(index, kind)),))
                for kind in ("mean", "variance", "std_deviation")
            }
            for index, name in enumerate(names)
        }
    if method.level_mappings:
        record["level_mappings"] = [
            {
                "response": names[statistic.response],
                "kind": statistic.kind,
                "level": statistic.level,
                "formula": formula(((1.0, statistic),), names),
                **strict(estimation.estimate(((1.0, statistic),))),
            }
            for statistic in method.level_mappings
        ]
    if method.scalarizations:
        record["scalarizations"] = [estimation.estimate(row) for row in method.scalarizations]
        record["scalarization_formulas"] = [formula(row, names) for row in method.scalarizations]
    level, values = estimation.spread
    record["histograms"] = {
        name: {"level": level, **_histogram(finite)}
        for name, column in zip(names, values.T, strict=True)
        if len(finite := column[np.isfinite(column)])
    }
    return record


def _histogram(values: np.ndarray) -> Record:
    """Equal bins; a single one for values too close together to divide."""
    bins = min(HISTOGRAM_BINS, max(1, round(math.sqrt(len(values)))))
    edges = np.linspace(values.min(), values.max(), bins + 1)
    if not (np.diff(edges) > 0).all():
        return {"edges": edges[[0, -1]], "counts": [len(values)]}
    return {"edges": edges, "counts": np.histogram(values, edges)[0]}


def _accuracy(estimation: Estimation, spent: float) -> Record:
    record: Record = {}
    if estimation.variance is not None:
        monte_carlo = estimation.monte_carlo_cost
        record["accuracy"] = _present(
            variance=estimation.variance,
            tolerance=estimation.tolerance,
            iterations=estimation.iterations,
            monte_carlo_cost=monte_carlo,
            saving=monte_carlo / spent if monte_carlo and spent else None,
        )
    if estimation.projection is not None:
        record["projection"] = vars(estimation.projection)
    return record


def _levels(findings: Findings, sampling: Sampling) -> list[Record]:
    ledger = findings.ledger
    summaries: dict[int, LevelSummary] = {}
    if findings.estimation is not None and not isinstance(sampling.model, NestedModel):
        summaries = {summary.level: summary for summary in findings.estimation.levels}
    # One estimate knows which samples it used; a study of many counts all that were drawn.
    single = summaries if sampling is findings.plan.method else {}
    levels = []
    for index, level in enumerate(ledger.model.levels):
        summary, cost = summaries.get(index), ledger.cost(index)
        levels.append(
            _present(
                level=index,
                cost=1.0 if cost is None and len(ledger.model.levels) == 1 else cost,
                samples=single[index].samples if index in single else ledger.samples(index),
                simulations=ledger.tally.simulations[index],
                cost_share=ledger.cost_share(index),
                setting=level.setting,
                model=level.model_id,
                weights=summary and summary.weight,
                responses=summary and _level_responses(summary, sampling.model.responses),
            )
        )
    return levels


def _level_responses(summary: LevelSummary, names: tuple[str, ...]) -> Record:
    keys = ("mean", "variance", "correlation", "kurtosis")
    return {
        name: {key: getattr(summary, key)[index] for key in keys}
        for index, name in enumerate(names)
    }


def _present(**entries: Any) -> Record:
    return {key: value for key, value in entries.items() if value is not None}
