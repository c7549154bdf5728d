"""The examples with third-party simulators, at small budgets, against their independent answers."""

import re
import runpy
import shutil
import subprocess

import numpy as np
import pytest
from support import ROOT, copy_example, mlouu, read_results

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


def estimate(name, folder, budget):
    deck = copy_example(name, folder) / "estimate.in"
    text = re.sub(
        "convergence_tolerance .*", f"max_function_evaluations {budget}", deck.read_text()
    )
    deck.write_text(re.sub("pilot_samples .*", "pilot_samples 30 6 6", text))
    mlouu("run", deck, cwd=folder)
    results = read_results(deck.with_suffix(".mlouu"))
    assert results["cost"]["failed"] == 0 and results["cost"]["equivalent_evaluations"] <= budget
    return results


def check(results, response, moments):
    for kind, exact in zip(("mean", "std_deviation"), moments, strict=True):
        found = results["statistics"][response][kind]
        assert abs(found["value"] - exact) < 4 * found["std_error"] < moments[1]
    variances = [level["responses"][response]["variance"] for level in results["levels"]]
    assert variances == sorted(variances, reverse=True)


@needs_ngspice
def test_the_circuits_statistics_match_the_phasor_solution(tmp_path):
    results = estimate("circuit", tmp_path, 20)
    exact = runpy.run_path(ROOT / "examples/circuit/exact.py")
    for response, moments in exact["statistics"](16.2, 16.2).items():
        check(results, response, moments)


@needs_ngspice
def test_the_finest_time_step_matches_the_phasor_solution(tmp_path):
    folder = copy_example("circuit", tmp_path)
    values = {"c_tx": 15.6, "c_rx": 15.3, "dev_c_tx": 1, "dev_c_rx": -2, "dev_l_tx": 0.5}
    values |= {"dev_l_rx": -1, "coupling": 0.09}
    lines = ["8 variables", *(f"{value} {name}" for name, value in values.items()), "800 steps"]
    (folder / "params").write_text("\n".join(lines) + "\n")
    subprocess.run(["./driver.sh", "params", "results"], cwd=folder, check=True)
    exact = runpy.run_path(folder / "exact.py")["responses"](**values)
    assert np.loadtxt(folder / "results", usecols=0) == pytest.approx(exact, rel=1e-3)


def test_the_plates_statistics_match_the_fourier_solution(tmp_path):
    pytest.importorskip("skfem")
    results = estimate("heat", tmp_path, 12)
    reference = runpy.run_path(ROOT / "examples/heat/reference.py")
    check(results, "temperature", reference["statistics"](2, 2, samples=64))


def test_the_finest_mesh_matches_the_fourier_solution():
    pytest.importorskip("skfem")
    plate, reference = (
        runpy.run_path(ROOT / f"examples/heat/{name}.py") for name in ("plate", "reference")
    )
    xi = np.random.default_rng(1).normal(size=(3, 3))
    values = {f"xi_{i}{j}": xi[i, j] for i, j in plate["MODES"]}
    found = plate["simulate"](values | {"root": 3, "tip": 1, "cells": 128})
    assert found["temperature"] == pytest.approx(reference["temperature"](3, 1, xi), rel=5e-4)
