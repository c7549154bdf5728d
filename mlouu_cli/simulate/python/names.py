"""Where the module of a Python driver is, found without running any of it."""

from __future__ import annotations

import os
import site
import sys
import sysconfig
from collections.abc import Sequence
from functools import cache
from importlib.machinery import all_suffixes
from importlib.util import find_spec


def split_name(driver: str) -> tuple[str, str]:
    """The module and function of 'module.function' or 'module:function'; ValueError otherwise."""
    module, _, function = driver.strip().rpartition(":" if ":" in driver else ".")
    if not (function.isidentifier() and all(module.split("."))) or "/" in module:
        raise ValueError(f"a Python driver is named 'module.function', not '{driver}'")
    if function == "py" or module.endswith(".py"):
        raise ValueError(f"a Python driver is named 'module.function', without .py, not '{driver}'")
    return module, function


def search_path(folder: str) -> list[str]:
    return list(dict.fromkeys([folder, *map(os.path.abspath, sys.path)]))


def module_files(module: str, places: Sequence[str]) -> list[str]:
    """The files that importing `module` runs, its own last; none if it is not in `places`."""
    parts = module.split(".")
    for place in places:
        stems = [os.path.join(place, *parts[:depth]) for depth in range(1, len(parts) + 1)]
        if own := _module_file(stems[-1]):
            return [*filter(None, map(_module_file, stems[:-1])), own]
    return []


def installed_file(module: str) -> str | None:
    """The file of a module that is found by other means than sys.path, as editable installs are."""
    top, _, rest = module.partition(".")
    try:
        found = find_spec(top)
    except (ImportError, ValueError):
        return None
    if found is None or not rest:
        return found.origin if found else None
    files = module_files(rest, list(found.submodule_search_locations or ()))
    return files[-1] if files else None


def no_module(name: str, folder: str) -> str:
    places = ", ".join(search_path(folder))
    return (
        f"the module '{name}' was not found. "
        f"Places searched (the working folder, then sys.path): {places}"
    )


def is_installed(path: str) -> bool:
    """Part of Python or of an installed package, and so not the user's to edit."""
    return os.path.abspath(path).startswith(_installed_places()) or "/site-packages/" in path


def _module_file(stem: str) -> str | None:
    names = [stem + middle + suffix for middle in ("/__init__", "") for suffix in all_suffixes()]
    return next(filter(os.path.isfile, names), None)


@cache
def _installed_places() -> tuple[str, ...]:
    places = [
        os.path.dirname(os.__file__),
        sysconfig.get_path("platstdlib"),
        *site.getsitepackages(),
    ]
    own = os.path.abspath(os.path.join(__file__, "../../.."))
    return tuple(place + os.sep for place in (*places, own))
