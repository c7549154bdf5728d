"""`mlouu init`: its studies run as they stand, and it destroys nothing."""

import os
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner
from support import mlouu, read_results

from mlouu_cli.cli.main import commands

BARE = {**os.environ, "PATH": os.defpath}
"""An environment in which mlouu's own is not activated."""
OPTIMUM = 1680.3
"""The least objective, by SLSQP on `absorber`."""


def init(*arguments):
    return CliRunner().invoke(commands, ["init", *map(str, arguments)])


def absorber(stiffness, damping):
    """Mean and sigma of the peak force and travel, from the damped oscillator's closed form."""
    normal, uniform = np.polynomial.hermite_e.hermegauss(7), np.polynomial.legendre.leggauss(3)
    mass, speed = np.meshgrid(100 + 5 * normal[0], 2 + 0.1 * uniform[0])
    weights = np.outer(uniform[1], normal[1])
    decay = 500 * damping / mass
    turn, time = np.sqrt(1000 * stiffness / mass - decay**2 + 0j), np.linspace(0, 0.4, 4001)
    envelope = speed * np.exp(-np.multiply.outer(time, decay))
    phase = np.multiply.outer(time, turn)
    travel = (envelope * np.sin(phase) / turn).real
    velocity = (envelope * np.cos(phase)).real - decay * travel
    found = {}
    for name, history in (("force", stiffness * travel + damping * velocity), ("travel", travel)):
        peak = 1000 * history.max(axis=0)
        mean = np.average(peak, weights=weights)
        found[name] = mean, np.sqrt(np.average((peak - mean) ** 2, weights=weights))
    return found


def run_new(folder, *options):
    folder = folder / "my 'first' $study"
    assert init(folder, *options).exit_code == 0
    mlouu("run", folder / f"{folder.name}.in", cwd=folder.parent, env=BARE)
    return read_results(folder / f"{folder.name}.mlouu")


def test_the_default_study_finds_the_optimum(tmp_path):
    results = run_new(tmp_path)
    exact = absorber(**results["best"]["variables"])
    assert results["best"]["feasible"] and results["warnings"] == []
    assert np.dot((1, 3), exact["travel"]) < 150 * 1.01
    assert np.dot((1, 2), exact["force"]) < OPTIMUM * 1.06


def test_both_drivers_estimate_the_same_true_statistics(tmp_path):
    shell, python = (
        run_new(tmp_path / driver, "--study", "estimation", "--driver", driver)["statistics"]
        for driver in ("shell", "python")
    )
    for name, moments in absorber(20, 1).items():
        for kind, exact in zip(("mean", "std_deviation"), moments, strict=True):
            estimate = shell[name][kind]
            assert estimate == pytest.approx(python[name][kind])
            assert abs(estimate["value"] - exact) < 4 * estimate["std_error"]


def test_the_python_optimization_passes_its_probe(tmp_path):
    init(tmp_path / "study", "--driver", "python")
    done = mlouu("check", "--probe", "study/study.in", cwd=tmp_path, env=BARE)
    assert done.stdout.count("travel = ") == 3


@pytest.mark.parametrize("name", ["study.in", "driver.sh", "input.template", "simulator.awk"])
@pytest.mark.parametrize("dangling", [False, True])
def test_one_existing_file_stops_everything(tmp_path, name, dangling):
    mine = tmp_path / "study" / name
    mine.parent.mkdir()
    mine.symlink_to(tmp_path / "elsewhere") if dangling else mine.write_text("mine")
    assert init(mine.parent).exit_code == 2
    assert sorted(tmp_path.rglob("*")) == [mine.parent, mine]
    assert dangling or mine.read_text() == "mine"


def test_the_current_folder_may_be_used_and_keeps_its_files(tmp_path, monkeypatch):
    (tmp_path / "solver.c").write_text("mine")
    monkeypatch.chdir(tmp_path)
    assert init(".").exit_code == 0
    assert (tmp_path / f"{tmp_path.name}.in").exists()
    assert (tmp_path / "solver.c").read_text() == "mine"


@pytest.mark.parametrize("name", ["", "file", "file/below", "x" * 254])
def test_an_impossible_name_is_a_usage_error_and_leaves_no_file(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    assert mlouu("init", name, cwd=tmp_path, status=2).stderr.startswith("mlouu: ")
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["file"]


def test_the_suggested_command_can_be_pasted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [line] = [line for line in init("--", "-a b").output.splitlines() if "--probe" in line]
    subprocess.run(line, shell=True, check=True, capture_output=True)
