"""What tests of the whole product share."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

needs_dakota = pytest.mark.skipif(shutil.which("dakota") is None, reason="Dakota is not installed")


def mlouu(*arguments, cwd, status=0, **options):
    """Runs the command, and checks its exit status and that it showed no traceback."""
    command = [sys.executable, "-m", "mlouu_cli", *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr or status == 3, done.stderr
    return done


def copy_example(name, folder):
    ignore = shutil.ignore_patterns("*.mlouu", "__pycache__", "*.dat")
    return Path(shutil.copytree(ROOT / "examples" / name, folder / name, ignore=ignore))


def read_results(folder):
    def refuse(word):
        raise AssertionError(f"{word} is not strict JSON")

    return json.loads((folder / "results.json").read_text(), parse_constant=refuse)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found
