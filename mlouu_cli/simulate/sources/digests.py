"""What a file holds, in a few characters."""

from __future__ import annotations

import hashlib
import os
import stat

LARGEST_HASHED_BYTES = 2**28
"""A larger file is known by its size and time, so that a resume still starts at once."""


def file_digest(path: str) -> str:
    """Empty for a file that is missing or empty: such files serve as flags, not as inputs."""
    try:
        status = os.stat(path)
        if not (stat.S_ISREG(status.st_mode) and status.st_size):
            return ""
        if status.st_size > LARGEST_HASHED_BYTES:
            return f"{status.st_size} bytes at {int(status.st_mtime)}"
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError):
        return ""


def file_stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_size


def portable_name(path: str, folder: str) -> str:
    """The same after `folder` is moved, whether or not a file outside it moves too."""
    inside = path.removeprefix(folder + os.sep)
    return inside if inside != path else os.sep + os.path.basename(path)
