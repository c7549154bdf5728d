"""Settings for the whole suite."""

import os
import sys
from pathlib import Path

# Tests run side by side, and the matrices are small: more threads only contend.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Drivers and tests find this environment's mlouu, python3 and dakota without it being activated.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
