"""The tutorial's files and commands, as written, up to the optimization, which is only probed."""

import re
import shlex
import subprocess

import numpy as np
from support import ROOT, read_results

STEP = re.compile(r"(?:Save(?: it)? as `([^`]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.M | re.S)


def script():
    for name, language, text in STEP.findall((ROOT / "docs/tutorial.md").read_text()):
        if name:
            yield f"printf %s {shlex.quote(text)} > {name}"
        elif language == "sh":
            yield "mlouu check --probe design.in" if "run design.in" in text else text


def back_temperature(thickness):
    """Mean and sigma from the Fourier series of a wall heated on one side."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    zeta = np.sqrt(np.log1p((0.05 / 0.8) ** 2))
    fourier = 60 * 0.8 * np.exp(zeta * nodes - zeta**2 / 2) / (1.2 * thickness**2)
    waves = (np.arange(20)[:, None] + 0.5) * np.pi
    share = 1 - np.sum(2 * np.sin(waves) / waves * np.exp(-(waves**2) * fourier), axis=0)
    rise = 880 * np.average(share, weights=weights)
    return 20 + rise, np.sqrt((880**2 + 20**2) * np.average(share**2, weights=weights) - rise**2)


def test_the_tutorial_leads_to_the_true_temperature(tmp_path):
    commands = ["sh", "-ec", "\n".join(script())]
    done = subprocess.run(commands, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    found = read_results(tmp_path / "shield/shield.mlouu")["statistics"]["temperature"]
    for kind, exact in zip(("mean", "std_deviation"), back_temperature(10), strict=True):
        assert abs(found[kind]["value"] - exact) < 4 * found[kind]["std_error"]
    assert "mean(temperature)" in (tmp_path / "shield/shield.mlouu/report.html").read_text()
