"""The ngspice and scikit-fem examples, beside plain Monte Carlo and their independent answers.

    python -m benchmarks.examples [circuit] [heat]

The saving is in processor time, of mlouu and its simulators together, so a busy machine hardly
changes it.
"""

from __future__ import annotations

import json
import os
import re
import resource
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

EXAMPLES = Path(__file__).parent.parent / "examples"
OUT = Path(__file__).parent / "out" / "examples"
PLAIN_SAMPLES = (20, 120)

Record = dict[str, Any]


def run(deck: Path) -> tuple[Record, float]:
    """The study's results, and the processor seconds that it took."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(["mlouu", "run", "--quiet", deck], env=environment, check=True)
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return json.loads((deck.with_suffix(".mlouu") / "results.json").read_text()), seconds


def seconds_per_sample(folder: Path, setting: int) -> float:
    """What one more plain Monte Carlo sample costs, from two studies of different sizes."""
    text = (folder / "estimate.in").read_text()
    rest = text[text.index("\nvariables") :]
    rest = re.sub(r"elements .*", f"elements {setting}", rest)
    times = []
    for samples in PLAIN_SAMPLES:
        deck = folder / f"plain_{setting}_{samples}.in"
        deck.write_text(f"method sampling samples {samples} sample_type random seed 1\n{rest}")
        times.append(run(deck)[1])
    return (times[1] - times[0]) / (PLAIN_SAMPLES[1] - PLAIN_SAMPLES[0])


def estimate(folder: Path, exact: dict[str, tuple[float, float]]) -> None:
    results, seconds = run(folder / "estimate.in")
    for name, moments in exact.items():
        for kind, value in zip(("mean", "std_deviation"), moments, strict=True):
            found = results["statistics"][name][kind]
            miss = (found["value"] - value) / found["std_error"]
            print(
                f"  {kind}({name}) {found['value']:.2f} +- {found['std_error']:.2f}, "
                f"reference {value:.2f}: {miss:+.1f} standard errors (target: within 3)"
            )
    samples = [level["samples"] for level in results["levels"]]
    print(f"  samples {samples}, {seconds:.1f} s")
    print(f"  saving by the declared costs: {results['accuracy']['saving']:.1f}")
    # Plain Monte Carlo reaches a standard error e with (sigma / e)^2 samples.
    errors = {name: results["statistics"][name]["mean"]["std_error"] for name in exact}
    needed = (max(sigma for _, sigma in exact.values()) / max(errors.values())) ** 2
    for level in results["levels"][1:]:
        each = seconds_per_sample(folder, level["setting"])
        print(
            f"  Monte Carlo at {level['setting']}: {needed:.0f} samples of {1000 * each:.1f} ms = "
            f"{needed * each:.0f} s, a saving of {needed * each / seconds:.1f}"
        )


def optimize(folder: Path) -> list[float]:
    results, seconds = run(folder / "optimize.in")
    best, cost = results["best"], results["cost"]
    print(f"  {results['status']}: {cost['simulations']} simulations, {seconds:.0f} s")
    for name, value in best["variables"].items():
        print(f"  {name} {value:.3f}")
    for name, found in best["responses"].items():
        print(f"  {name} {found['value']:.2f} +- {found['std_error']:.2f}")
    return list(best["variables"].values())


def circuit(folder: Path) -> None:
    exact = runpy.run_path(str(folder / "exact.py"))
    estimate(folder, exact["statistics"](16.2, 16.2))
    for title, design in (("found", optimize(folder)), ("optimum", exact["optimum"]())):
        figures = (*design, *exact["goals"](design))
        print("  {}: ({:.3f}, {:.3f}), truly {:.1f} mW, {:.1f} mA".format(title, *figures))


def heat(folder: Path) -> None:
    reference = runpy.run_path(str(folder / "reference.py"))
    estimate(folder, {"temperature": reference["statistics"](2, 2)})
    for title, design in (("found", optimize(folder)), ("optimum", reference["optimum"](512))):
        mean, sigma = reference["statistics"](*design)
        figures = (*design, 39 * sum(design) / 2, mean + 3 * sigma)
        print("  {}: ({:.2f}, {:.2f}), truly {:.1f} g, {:.1f} K".format(title, *figures))


def main(names: list[str]) -> None:
    studies = {"circuit": circuit, "heat": heat}
    for name in names or studies:
        shutil.rmtree(OUT / name, ignore_errors=True)
        shutil.copytree(EXAMPLES / name, OUT / name, ignore=shutil.ignore_patterns("*.mlouu"))
        print(name)
        studies[name](OUT / name)


if __name__ == "__main__":
    main(sys.argv[1:])
