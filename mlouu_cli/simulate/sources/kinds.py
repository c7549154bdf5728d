"""What kind of file a path leads to, judged by its name and its beginning."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress

from mlouu_cli.simulate.external.programs import INTERPRETERS, read_head
from mlouu_cli.text import decode

TEMPLATE = re.compile(r"templ(?:ate|\b)|tmpl|\btpl\b", re.IGNORECASE)
OUTPUT = re.compile(r".*\.(log|out|err|pid|lock|rst)(\.\d+)*|log\..*")
LITTER = re.compile(r".*(\.(pyc|swp|bak)|~)|\.(nfs|mlouu|#).*|__pycache__|\.git|\.DS_Store")

_CODE = re.compile(r".*\.(py|sh|bash|csh|ksh|zsh|pl|rb|jl|[rRm]|awk|tcl|lua|js)")
_DECK_OR_TABLE = re.compile(r"\A%(eval_id|interface) |^[^#\n]*\banalysis_driver", re.MULTILINE)
_SYSTEM = ("/bin/", "/sbin/", "/usr/", "/lib/", "/lib64/", "/etc/", "/dev/", "/proc/", "/sys/")


def is_system(path: str, folder: str) -> bool:
    """Such files differ between the nodes of a cluster, and change with every update."""
    if path.startswith((sys.prefix + "/bin/", sys.base_prefix + "/bin/")):
        return True
    return path.startswith(_SYSTEM) and not path.startswith(folder + os.sep)


def is_program(path: str) -> bool:
    if not os.path.isfile(path) or INTERPRETERS.fullmatch(os.path.basename(path)):
        return False
    return bool(_CODE.fullmatch(path)) or read_head(path).startswith((b"#!", b"\x7fELF"))


def is_template(path: str) -> bool:
    return TEMPLATE.search(os.path.basename(path)) is not None


def is_deck_or_table(path: str) -> bool:
    """Raising a budget in the deck must not make its simulations stale."""
    if not os.path.isfile(path) or _CODE.fullmatch(path):
        return False
    with suppress(OSError), open(path, "rb") as file:
        return _DECK_OR_TABLE.search(decode(file.read(100_000))) is not None
    return False
