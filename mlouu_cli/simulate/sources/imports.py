"""The user's own modules that a Python file imports."""

from __future__ import annotations

import ast
import os
import warnings
from collections.abc import Iterator, Sequence

from mlouu_cli.simulate.python.names import is_installed, module_files


def local_imports(source: bytes, path: str, places: Sequence[str]) -> Iterator[str]:
    """Their files, looked for in `places`. Imports inside functions count too."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names, roots = [alias.name for alias in node.names], places
        elif isinstance(node, ast.ImportFrom):
            prefix = f"{node.module}." if node.module else ""
            names = [node.module or "__init__", *(prefix + alias.name for alias in node.names)]
            package = os.path.normpath(os.path.join(path, *[os.pardir] * node.level))
            roots = [package] if node.level else places
        else:
            continue
        for name in names:
            yield from (file for file in module_files(name, roots) if not is_installed(file))
