"""Time and memory of whole multilevel studies. Needs a machine that is otherwise idle.

python -m benchmarks.estimation_speed
"""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import estimation_dakota as dakota
from benchmarks.estimation import cells, mark, publish
from benchmarks.estimation_problems import PAPER
from mlouu_cli import run_deck

EXAMPLE = Path(__file__).parent.parent / "examples" / "problem18"
SEEDS = range(1, 22)
RATIO, MEGABYTES = 0.15, 1000
SAMPLES_TIMES_TOLERANCE = 0.55


def ours(deck, seed):
    started = time.perf_counter()
    run_deck(deck, seed=seed, output_dir=deck.with_name(f"seed{seed}"))
    return time.perf_counter() - started


def race(deck):
    """The two take turns, so that a change in the machine's load falls on both."""
    name, times, theirs = "P18 variance", [], []
    for seed in SEEDS:
        times.append(ours(deck, seed))
        if dakota.INSTALLED:
            theirs.append(dakota.run_dakota(name, PAPER[name].tolerance, seed)[2])
    yield f"run_deck, mean + 3 sigma: median {statistics.median(times):.3f} s"
    if theirs:
        ratio = statistics.median(times) / statistics.median(theirs)
        yield f"Dakota, variance: median {statistics.median(theirs):.3f} s"
        yield f"Ratio, at most {RATIO}: {mark(ratio, ratio <= RATIO, 3)}"


def growth(deck):
    yield ""
    yield cells("Samples", "Wall time, s", "CPU time, s", f"Peak memory, MB (< {MEGABYTES})")
    yield cells(*["---"] * 4)
    for samples in (1e6, 1e7):
        large = deck.with_name(f"n{samples:.0f}.in")
        tolerance = f"convergence_tolerance = {SAMPLES_TIMES_TOLERANCE / samples}"
        large.write_text(re.sub(r"convergence_tolerance = \S+", tolerance, deck.read_text()))
        started = time.perf_counter()
        command = [sys.executable, "-m", "mlouu_cli", "run", "--quiet", large]
        _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
        seconds, megabytes = time.perf_counter() - started, usage.ru_maxrss / 1000
        if status:
            sys.exit(f"{large.name} failed")
        levels = json.loads((large.with_suffix(".mlouu") / "results.json").read_text())["levels"]
        drawn, cpu = sum(level["samples"] for level in levels), usage.ru_utime + usage.ru_stime
        memory = mark(megabytes, megabytes < MEGABYTES, 0)
        yield cells(f"{drawn:,}", f"{seconds:.1f}", f"{cpu:.1f}", memory)


def main():
    with tempfile.TemporaryDirectory() as folder:
        for name in ("estimate.in", "problem18.py"):
            shutil.copy(EXAMPLE / name, folder)
        deck = Path(folder, "estimate.in")
        publish("estimation_speed", (line for part in (race, growth) for line in part(deck)))


if __name__ == "__main__":
    main()
