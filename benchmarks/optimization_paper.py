"""The paper's optimization experiments: one optimizer, with each way of estimating the objective.

python -m benchmarks.optimization_paper [--runs 25]
"""

from __future__ import annotations

import argparse
import json
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np

from mlouu_cli import run_deck

OUT = Path(__file__).parent / "out"
EXAMPLES = Path(__file__).parent.parent / "examples"
COVARIANCES = ("delta", "pearson", "correlation_lift", "bootstrap")
REFERENCE = "Monte Carlo"

# The deck, the optimum, and the variances with which 1000 Monte Carlo samples estimate the mean
# and mean + 3 sigma.
STUDIES = {
    "Problem 18, mean": ("problem18/optimize_mean.in", (1.570006679,), 2.2321e-6, None),
    "Problem 18, mean + 3 sigma": (
        "problem18/optimize_robust.in",
        (1.570006679,),
        2.2321e-6,
        1.6175e-5,
    ),
    "Rosenbrock, mean + 3 sigma": ("rosenbrock/rosenbrock.in", (1, 1), 1.0845e-6, 8.845e-6),
}


def estimators(mean_variance: float, robust_variance: float | None) -> dict[str, str]:
    """The inner method's keywords, by the name of each way of estimating."""

    def multilevel(target: str, variance: float) -> str:
        return (
            f"model_pointer 'LEVELS' multilevel_sampling pilot_samples 20 max_iterations 20 "
            f"allocation_target {target} qoi_aggregation max "
            f"convergence_tolerance {variance} absolute"
        )

    methods = {
        REFERENCE: "model_pointer 'SIMULATION' sampling sample_type random samples 1000",
        "MLMC, mean": multilevel("mean", mean_variance),
    }
    if robust_variance is not None:
        for name in COVARIANCES:
            keywords = multilevel("scalarization", robust_variance)
            methods[f"MLMC, scalarization, {name}"] = f"{keywords} covariance_approximation {name}"
    return methods


def run_all(example: Path, estimator: str, runs: int) -> dict[str, list]:
    """The example's deck with another inner method, once per seed."""
    inner = re.compile(r"(id_method = 'ESTIMATOR'\n).*?\n\n", re.DOTALL)
    text, count = inner.subn(rf"\1  {estimator}\n\n", example.read_text())
    assert count == 1, f"{example} has no ESTIMATOR block"
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(example.parent / f"{example.parent.name}.py", folder)
        deck = Path(folder) / example.name
        deck.write_text(text)
        records = []
        for seed in range(1, runs + 1):
            records.append(run_deck(deck, seed=seed))
            shutil.rmtree(deck.with_suffix(".mlouu"))
    return {
        "designs": [list(record["best"]["variables"].values()) for record in records],
        "evaluations": [len(record["history"]) for record in records],
        "costs": [record["cost"]["equivalent_evaluations"] for record in records],
    }


def distances(designs: np.ndarray, reference: np.ndarray) -> tuple[float, np.ndarray, float]:
    """Between two sets (runs, n): of the centres, of the standard deviations by variable, and the
    root mean square distance of `designs` from the reference's centre."""
    offsets = designs - reference.mean(axis=0)
    return (
        float(np.linalg.norm(offsets.mean(axis=0))),
        np.abs(designs.std(axis=0, ddof=1) - reference.std(axis=0, ddof=1)),
        float(np.sqrt(np.mean(np.sum(offsets**2, axis=1)))),
    )


def table_row(name: str, found: dict, reference: dict, optimum: tuple[float, ...]) -> str:
    designs = np.array(found["designs"])
    centre, spreads, deviation = distances(designs, np.array(reference["designs"]))
    cells = [
        name,
        f"{centre:.1e}",
        ", ".join(f"{spread:.1e}" for spread in spreads),
        f"{deviation:.1e}",
        f"{np.linalg.norm(designs - optimum, axis=1).max():.1e}",
        f"{np.mean(found['evaluations']):.0f}",
        f"{np.sum(found['costs']) / np.sum(found['evaluations']):.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25)
    runs = parser.parse_args().runs
    if runs < 2:
        parser.error("a standard deviation needs at least 2 runs")
    results: dict[str, dict] = {}
    for study, (deck, optimum, *variances) in STUDIES.items():
        print(f"\n{study}, {runs} runs\n")
        print(
            "| Estimator | Dist_C | Dist_sigma | Dist_RMSdev | Farthest from the optimum "
            "| Evaluations | Cost per evaluation |"
        )
        found = results[study] = {}
        for name, estimator in estimators(*variances).items():
            found[name] = run_all(EXAMPLES / deck, estimator, runs)
            print(table_row(name, found[name], found[REFERENCE], optimum), flush=True)
    OUT.mkdir(exist_ok=True)
    (OUT / "optimization_paper.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main()
