"""What mlouu adds to a study's time and memory, beside real Dakota.

    python -m benchmarks.overhead [fork] [floor] [slots] [check] [store] [arrays]

Needs `dakota`, a C compiler and the `cluster` extra, and a machine that is otherwise idle.
"""

from __future__ import annotations

import compileall
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mlouu_cli

OUT = Path(__file__).parent / "out" / "overhead"
MLOUU = str(Path(sys.executable).with_name("mlouu"))
SLOTS = 64

REST = """
variables uniform_uncertain 1 lower_bounds 0 upper_bounds 1 descriptors 'x' {state}
interface {interface}
responses response_functions 1 descriptors 'f' no_gradients no_hessians
"""
FORK = "fork analysis_drivers './driver'"
LEVELS = """
method multilevel_sampling seed 1 model_pointer 'levels'
  pilot_samples 64 convergence_tolerance 3e-4 absolute
model id_model 'levels' surrogate ensemble truth_model_pointer 'one'
model id_model 'one' simulation solution_level_control 'level' solution_level_cost 1 2 4
"""


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    cpu_seconds: float


def measure(*command: str) -> Usage:
    """Of the whole process; the CPU time includes that of its drivers."""
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=OUT, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(command)} ended with status {process.returncode}")
    seconds = time.perf_counter() - start
    return Usage(seconds, usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime)


def run_anew() -> Usage:
    shutil.rmtree(OUT / "deck.mlouu", ignore_errors=True)
    return measure(MLOUU, "run", "deck.in")


def write_sampling(samples: int, interface: str) -> None:
    method = f"method sampling sample_type random samples {samples} seed 1"
    (OUT / "deck.in").write_text(method + REST.format(state="", interface=interface))


def write_levels(interface: str) -> None:
    state = "discrete_state_set integer 1 elements 0 1 2 descriptors 'level'"
    (OUT / "deck.in").write_text(LEVELS + REST.format(state=state, interface=interface))


def show(name: str, detail: str, figure: float, sense: str, target: float) -> None:
    met = figure <= target if sense == "<=" else figure >= target
    verdict = "met" if met else "MISSED"
    print(f"{name:38}{figure:8.2f}  target {sense} {target:<5g}{verdict:8}{detail}", flush=True)


def compare(name: str, pairs: list[tuple[Usage, Usage]], target: float) -> None:
    ours, theirs = (Usage(*side) for side in np.median(pairs, axis=0))
    detail = (
        f"{ours.seconds:.2f} s ({ours.cpu_seconds:.2f} CPU), "
        f"Dakota {theirs.seconds:.2f} s ({theirs.cpu_seconds:.2f} CPU)"
    )
    show(name, detail, ours.seconds / theirs.seconds, "<=", target)


def fork() -> None:
    for name, option in [
        ("serial", ""),
        ("concurrency 2", "asynchronous evaluation_concurrency 2"),
    ]:
        write_sampling(3000, f"{FORK} {option}")
        pairs = [(run_anew(), measure("dakota", "-i", "deck.in")) for _ in range(3)]
        compare(f"3000 forks, {name} / Dakota", pairs, 1.0)


def floor() -> None:
    """What Python needs with none of mlouu: the driver alone, then with a commit per result."""
    write_sampling(3000, FORK)
    bare = sys.executable, str(Path(__file__).with_name("overhead_floor.py"))
    for name, words in [("bare loop", ()), ("bare loop with NumPy and SQLite", ("store",))]:
        pairs = [(measure(*bare, *words), measure("dakota", "-i", "deck.in")) for _ in range(3)]
        compare(f"{name} / Dakota", pairs, 1.0)


def check() -> None:
    write_levels(FORK)
    commands = (MLOUU, "check", "deck.in"), ("dakota", "-check", "-i", "deck.in")
    compare("check / Dakota", [(measure(*commands[0]), measure(*commands[1])) for _ in range(9)], 3)


def slots() -> None:
    from distributed import LocalCluster

    os.environ.update(SLEEP_SECONDS="1", BUSY_LOG=str(OUT / "busy.log"))
    write_levels(f"{FORK} asynchronous evaluation_concurrency {SLOTS}")
    show("busy slots, local", *occupancy(run_anew()), ">=", 0.9)
    detail, share = occupancy(measure("dakota", "-i", "deck.in"))
    print(f"{'busy slots, Dakota':38}{share:8.2f}{'':25}{detail}")
    with LocalCluster(
        n_workers=4,
        threads_per_worker=SLOTS // 4,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        write_levels(f"{FORK} executor dask scheduler_address '{cluster.scheduler_address}'")
        show("busy slots, Dask", *occupancy(run_anew()), ">=", 0.9)
    del os.environ["SLEEP_SECONDS"]


def occupancy(usage: Usage) -> tuple[str, float]:
    """The slots' busy share from the first driver's start to the last one's end."""
    starts, ends = np.loadtxt(OUT / "busy.log").T
    (OUT / "busy.log").unlink()
    busy = (ends - starts).sum() / SLOTS
    detail = (
        f"{len(ends)} simulations; {busy / usage.seconds:.2f} of the whole {usage.seconds:.1f} s"
    )
    return detail, busy / (ends.max() - starts.min())


def store() -> None:
    usages = []
    for samples in (10_000, 100_000):
        write_sampling(samples, FORK)
        usages.append(run_anew())
    for unit, small, large in zip(("s", "MB", "CPU s"), *usages, strict=True):
        detail = f"{large:.1f} {unit}, and {small:.1f} {unit} for 1e4"
        show(f"{unit} per simulation, 1e5 / 1e4", detail, large / small / 10, "<=", 1.0)
    write_sampling(100_001, FORK)
    usage = measure(MLOUU, "run", "deck.in")
    detail = f"whole process, with one new simulation; {usage.cpu_seconds:.2f} CPU"
    show("resume of 1e5, seconds", detail, usage.seconds, "<=", 5)


def arrays() -> None:
    (OUT / "square.py").write_text("def run(given):\n    return {'f': given['x'] ** 2}\n")
    for samples in (10**6, 10**7):
        write_sampling(samples, "python vectorized analysis_drivers 'square.run'")
        usage = run_anew()
        name = f"{samples:.0e} vectorized, peak MB"
        show(
            name,
            f"{usage.seconds:.2f} s ({usage.cpu_seconds:.2f} CPU)",
            usage.megabytes,
            "<=",
            1000,
        )


def main() -> None:
    parts = {part.__name__: part for part in (fork, floor, slots, check, store, arrays)}
    if not set(sys.argv[1:]) <= set(parts) or not (shutil.which("dakota") and shutil.which("cc")):
        sys.exit(__doc__)
    compileall.compile_dir(Path(mlouu_cli.__file__).parent, quiet=1)  # As installing it does.
    OUT.mkdir(parents=True, exist_ok=True)
    measure("cc", "-O2", "-o", "driver", str(Path(__file__).with_name("overhead_driver.c")))
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
