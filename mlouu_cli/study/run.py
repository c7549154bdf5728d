"""Running a Plan."""

from __future__ import annotations

from mlouu_cli.plan.records import Optimization, Sampling
from mlouu_cli.simulate.simulator import Simulator
from mlouu_cli.simulate.storage.store import Store
from mlouu_cli.study.bench import Bench
from mlouu_cli.study.blas import NUMPY, SCIPY, BlasThreads
from mlouu_cli.study.designs import Designs
from mlouu_cli.study.events import Emit, Progress
from mlouu_cli.study.findings import Findings
from mlouu_cli.study.parameter_study import run_parameter_study
from mlouu_cli.study.sampling import run_sampling
from mlouu_cli.study.seeds import Seeds


def run_study(
    findings: Findings,
    seeds: Seeds,
    store: Store,
    emit: Emit,
    jobs: int | None,
    suffix: str,
) -> None:
    """Runs `findings.plan`, filling `findings` as it goes.

    A study is a function of its seeds and its simulations' results. It therefore resumes by
    starting over, with the store answering for every simulation that had finished.
    """
    waits = {""}

    def report() -> None:
        # A new reason to wait, such as a batch queue, is worth a line in a log.
        emit(Progress(milestone=simulator.tally.waiting not in waits))
        waits.add(simulator.tally.waiting)

    simulator = Simulator(store, findings.plan.folder, jobs=jobs, suffix=suffix, on_progress=report)
    findings.ledger.tally = simulator.tally
    optimizing = isinstance(findings.plan.method, Optimization)
    threads = BlasThreads([NUMPY, SCIPY] if optimizing else [NUMPY])
    try:
        with simulator, threads.single():
            _run_method(findings, Bench(simulator, findings.ledger, threads), seeds, emit)
    finally:
        findings.warnings += simulator.warnings
        if findings.estimation is not None:
            findings.warnings += findings.estimation.warnings
        if short := findings.history.short_estimates:
            findings.warnings.append(
                f"{short} of the inner estimates stopped at max_iterations or at their budget, "
                "short of their tolerance; their standard errors show it."
            )


def _run_method(findings: Findings, bench: Bench, seeds: Seeds, emit: Emit) -> None:
    method = findings.plan.method
    if isinstance(method, Sampling):
        run_sampling(method, findings, bench, seeds, emit)
    elif isinstance(method, Optimization):
        # The optimizers import SciPy's solvers, which takes longer than many a sampling study.
        from mlouu_cli.study.optimization import run_optimization

        run_optimization(method, findings, Designs(method.model, bench, seeds, emit, True), seeds)
    else:
        run_parameter_study(method, findings, Designs(method.model, bench, seeds, emit, False))
