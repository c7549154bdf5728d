"""Points read from a table, and the limit on any parameter study's size."""

from __future__ import annotations

import math
from pathlib import Path

from mlouu_cli.deck.limits import MAX_INTEGER
from mlouu_cli.deck.tree import Node
from mlouu_cli.deck.wording import listed, quoted
from mlouu_cli.plan.records import Variable
from mlouu_cli.plan.sampling import table_format
from mlouu_cli.plan.stage import Stage
from mlouu_cli.simulate.spec import Value
from mlouu_cli.text import counted, decode

MAX_POINTS = 1_000_000
MAX_POINT_VALUES = 10_000_000
"""Points times active variables."""
MAX_FILE_BYTES = 64 * 2**20

_EXPONENTS = str.maketrans("dD−", "ee-")


def check_size(node: Node, points: int, variables: int) -> None:
    if points > (limit := min(MAX_POINTS, MAX_POINT_VALUES // variables)):
        size = f"{points:,}" if points < MAX_POINTS**2 else "far more"
        node.fail(
            f"a parameter study of {counted(variables, 'variable')} may have at most {limit:,} "
            f"points, and this one has {size}"
        )


def imported_points(stage: Stage, folder: Path) -> tuple[tuple[Value, ...], ...]:
    node, active = stage.method["import_points_file"], stage.active
    layout = table_format(node)
    lines = [(number, line) for number, line in enumerate(_lines(node, folder), 1) if line.strip()]
    header = lines.pop(0)[1].strip().removeprefix("%").split() if layout.header and lines else []
    if not lines:
        node.fail(f"{quoted(node.value)} holds no points", index=0)
    check_size(node, len(lines), len(active))
    variables = active if node["active_only"] else stage.declared.variables.members
    names = ["eval_id"] * layout.eval_id + ["interface"] * layout.interface_id
    names += [variable.name for variable in variables]
    widths = [len(names), len(names) + len(stage.responses.names)]
    if header and all(variable.name in header for variable in active):
        names, widths = header, [len(header)]
    elif header and all(map(_is_number, header[-len(variables) :])):
        node.fail(f"{quoted(node.value)} has no header line", "Write freeform after its name.", 0)
    columns = {name: place for place, name in enumerate(names)}
    points = []
    for number, line in lines:
        cells, where = line.split(), f"line {number} of {node.value}"
        if len(cells) not in widths:
            message = f"{where} has {counted(len(cells), 'column')}, not {len(names)}"
            node.fail(message, f"The columns are {listed(names, 'and')}, between blanks.", 0)
        points.append(tuple(_cell(v, cells[columns[v.name]], node, where) for v in active))
    return tuple(points)


def _lines(node: Node, folder: Path) -> list[str]:
    path = folder / node.value
    try:
        if path.exists() and not path.is_file():
            node.fail(f"{path} is not a file", index=0)
        if path.stat().st_size > MAX_FILE_BYTES:
            node.fail(
                f"a table of points may be at most {MAX_FILE_BYTES // 2**20} MiB in size", index=0
            )
        return decode(path.read_bytes()).replace("\x1a", "").split("\n")
    except OSError as error:
        node.fail(f"cannot read {path}: {error.strerror}", index=0)


def _number(cell: str) -> float:
    try:
        return math.nan if "_" in cell else float(cell.translate(_EXPONENTS))
    except ValueError:
        return math.nan


def _is_number(cell: str) -> bool:
    return math.isfinite(_number(cell))


def _cell(variable: Variable, cell: str, node: Node, where: str) -> Value:
    value: Value = cell
    if variable.domain != "string":
        value = _number(cell)
        whole = not value % 1 and abs(value) <= MAX_INTEGER
        if not math.isfinite(value) or (variable.domain == "integer" and not whole):
            wanted = "a whole number" if variable.domain == "integer" else "a number"
            fix = "Write a decimal point, not a comma." if "," in cell else ""
            node.fail(f"{where}: {variable.name} needs {wanted}, not {quoted(cell)}", fix, 0)
        value = int(value) if variable.domain == "integer" else value
    if variable.elements and value not in variable.elements:
        node.fail(f"{where}: {quoted(cell)} is not an element of {variable.name}", index=0)
    return value
