"""One tabular file in Dakota's layout."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

from mlouu_cli.errors import UsageError
from mlouu_cli.plan.records import TableFormat
from mlouu_cli.simulate.spec import Value

NAME_WIDTH = 14


class Table:
    """One file, laid out column for column as Dakota does. Creating it writes the header."""

    def __init__(
        self,
        path: Path,
        layout: TableFormat,
        precision: int,
        variables: Sequence[str],
        responses: Sequence[str] = (),
        counter: str = "eval_id",
    ) -> None:
        self._path, self._layout, self._precision = path, layout, precision
        self._rows = 0
        # Dakota aligns right until it has written an id that is aligned left.
        self._left = layout.interface_id or (layout.header and layout.eval_id)
        names = [counter] * layout.eval_id + ["interface"] * layout.interface_id
        names += [self._align(name, precision + 4) for name in variables]
        names += [self._align(name, NAME_WIDTH) for name in responses]
        self._write("w", [f"%{' '.join(names)} \n"] * layout.header)

    def append(self, interface: str | None, rows: Iterable[Sequence[Value]]) -> None:
        self._write("a", (self._line(interface or "NO_ID", row) for row in rows))

    def _line(self, interface: str, row: Sequence[Value]) -> str:
        self._rows += 1
        cells = [f"{self._rows:<8}"] * self._layout.eval_id
        cells += [f"{interface:<10}"] * self._layout.interface_id
        for value in row:
            text = f"{value:.{self._precision}g}" if isinstance(value, float) else str(value)
            cells.append(self._align(text, self._precision + 4))
        return " ".join(cells) + " \n"

    def _align(self, text: str, width: int) -> str:
        padding = " " * (width - len(text.encode()))  # Dakota counts bytes.
        return text + padding if self._left else padding + text

    def _write(self, mode: str, lines: Iterable[str]) -> None:
        try:
            with self._path.open(mode, encoding="utf-8") as file:
                file.writelines(lines)
        except OSError as error:
            raise UsageError(f"cannot write the table {self._path}: {error.strerror}") from None
