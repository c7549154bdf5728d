"""A running study in a few words."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from mlouu_cli.report.numbers import number, with_error
from mlouu_cli.study.findings import Findings

Facts = list[tuple[str, str]]
"""Labels and their values."""

SHOWN_VARIABLES = 6


class Display(Protocol):
    def note(self, text: str) -> None:
        """Says something once."""

    def update(self, facts: Callable[[], Facts], milestone: bool) -> None:
        """Offers the present state; `facts` is called only if it is to be shown."""


class NoDisplay:
    def note(self, text: str) -> None:
        pass

    def update(self, facts: Callable[[], Facts], milestone: bool) -> None:
        pass


def progress_facts(findings: Findings) -> Facts:
    tally, history = findings.ledger.tally, findings.history
    extras = {"pending": tally.pending, "reused": tally.reused, "failed": tally.failed}
    detail = ", ".join(f"{count} {word}" for word, count in extras.items() if count)
    facts = [
        ("simulations", f"{sum(tally.simulations.values())}" + (f" ({detail})" if detail else "")),
        ("cost", number(findings.ledger.equivalent_evaluations, 4)),
    ]
    if tally.waiting:
        facts.append(("waiting for", tally.waiting))
    if history.entries:
        facts.append(("designs", str(len(history.entries))))
    if step := history.step:
        model = findings.plan.method.model
        design = zip(model.variables.active, step.design.tolist(), strict=True)
        objective = with_error(step.estimate.values[0], step.estimate.std_errors[0], "+/-")
        facts += [("radius", number(step.radius, 2)), (model.responses[0], objective)]
        facts += [(variable.name, number(value)) for variable, value in design][:SHOWN_VARIABLES]
    elif (estimation := findings.estimation) and estimation.variance is not None:
        facts.append(("iteration", str(estimation.iterations)))
        facts.append(("samples", " ".join(str(level.samples) for level in estimation.levels)))
        facts.append(("variance", number(estimation.variance, 3)))
        if estimation.tolerance is not None:
            facts.append(("tolerance", number(estimation.tolerance, 3)))
    return facts
