"""Settings for the whole suite."""

import os
import sys
import tempfile
from pathlib import Path

import pytest

# Tests run side by side, and the matrices are small: more threads only contend.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Drivers and tests find this environment's mlouu, python3 and dakota without it being activated.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture(autouse=True, scope="session")
def own_temporary_folder(tmp_path_factory):
    """Failed and killed simulations leave their files in TMPDIR, on purpose."""
    tmp_path_factory.getbasetemp()  # Chosen now, so that it outlasts this folder.
    with (
        tempfile.TemporaryDirectory(prefix="mlouu-", ignore_cleanup_errors=True) as folder,
        pytest.MonkeyPatch.context() as patch,
    ):
        os.chmod(folder, 0o755)  # The servers of some tests run as other users.
        patch.setenv("TMPDIR", folder)
        patch.setattr(tempfile, "tempdir", folder)
        yield
