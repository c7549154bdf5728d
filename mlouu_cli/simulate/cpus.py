"""How many CPUs this process may use, which in a batch job is less than the machine has."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
BATCH_VARIABLES = (
    "SLURM_CPUS_ON_NODE",
    "NCPUS",  # PBS Pro
    "PBS_NUM_PPN",  # Torque
    "LSB_DJOB_NUMPROC",
    "NSLOTS",  # Grid Engine
)


def available_cpus() -> int:
    """The least of the affinity mask, the cgroup quotas and the batch system's grant."""
    has_mask = hasattr(os, "sched_getaffinity")
    visible = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    grants = (os.environ.get(name, "") for name in BATCH_VARIABLES)
    limits = [visible, *(int(text) for text in grants if text.isdecimal()), *_quotas()]
    return min(limit for limit in limits if limit > 0)


def _quotas() -> Iterator[int]:
    """The quota of each cgroup that holds this process, in CPUs."""
    for line in _read(OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = CGROUP_ROOT / controllers / group
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            words = " ".join(_read(folder / name) for name in names).split()
            if len(words) == 2 and all(word.isdecimal() for word in words):
                yield math.ceil(int(words[0]) / int(words[1]))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
