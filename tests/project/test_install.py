"""mlouu as a user installs it: outside the checkout, from a wheel or from a git URL."""

import math
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest
from support import ROOT, copy_example, read_results


def call(*command, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    call(sys.executable, "-m", "build", "--no-isolation", "-o", folder / "dist", ROOT, cwd=folder)
    return next((folder / "dist").glob("*.whl"))


def git_url(folder):
    """A repository of the sources as they stand, committed or not."""
    repository = folder / "repository"
    for name in ("mlouu_cli", "grammar", "man"):
        shutil.copytree(ROOT / name, repository / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Sources"]):
        call("git", *words, cwd=repository)
    return f"git+{repository.as_uri()}"


def install(source, folder):
    """A new environment with only mlouu of its own; it borrows our copies of the dependencies."""
    call(sys.executable, "-m", "venv", "--without-pip", "env", cwd=folder)
    [packages] = folder.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "env/bin/python"
    options = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    call(python, "-m", "pip", "install", *options, source, cwd=folder)
    found = call(python, "-c", "import mlouu_cli; print(mlouu_cli.__file__)", cwd=folder)
    assert found.startswith(str(packages))
    return folder / "env/bin/mlouu"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_installed_command_finds_the_papers_optima(tmp_path, source):
    command = install(source(tmp_path), tmp_path)
    for page in ("man1/mlouu.1", "man5/mlouu-deck.5"):
        assert (tmp_path / "env/share/man" / page).exists()

    call(command, "run", copy_example("problem18", tmp_path) / "external.in", cwd=tmp_path)
    best = read_results(tmp_path / "problem18/external.mlouu")["best"]
    assert abs(best["variables"]["x"] - 1.570007) < 0.02

    call(command, "run", copy_example("rosenbrock", tmp_path) / "rosenbrock.in", cwd=tmp_path)
    best = read_results(tmp_path / "rosenbrock/rosenbrock.mlouu")["best"]
    assert math.dist(best["variables"].values(), (1, 1)) < 0.01
