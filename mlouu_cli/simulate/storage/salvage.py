"""Reading the records of a damaged store straight from its pages.

SQLite gives up on a file whose header or inner pages are gone. Every table row, though, lies in a
leaf page that can be read alone (https://www.sqlite.org/fileformat2.html), and our checksum says
whether it is whole.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlouu_cli.simulate.storage.schema import PAGE_SIZE, TABLES, Record, checksum

_TABLE_LEAF = 0x0D
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_KINDS = {len(kind._fields) + 2: kind for kind in TABLES}
_GARBLED = (IndexError, KeyError, ValueError, struct.error)


def whole_records(path: Path) -> Iterator[tuple[Record, bool]]:
    """Each record that passes its checksum, with its `voided`, in the order of writing."""
    with path.open("rb") as file:
        found = {}
        pages = -(-os.fstat(file.fileno()).st_size // PAGE_SIZE)
        for number in range(1, pages + 1):
            page = _page(file.fileno(), number)
            for offset in _cell_offsets(page):
                with suppress(*_GARBLED):
                    row_id, record, _ = _cell(file.fileno(), page, offset)
                    found[row_id, len(record)] = number, offset
        for _, (number, offset) in sorted(found.items()):
            yield _cell(file.fileno(), _page(file.fileno(), number), offset)[1:]


def _page(descriptor: int, number: int) -> bytes:
    if number < 1:
        raise ValueError("no such page")
    return os.pread(descriptor, PAGE_SIZE, (number - 1) * PAGE_SIZE)


def _cell_offsets(page: bytes) -> tuple[int, ...]:
    with suppress(*_GARBLED):
        if page[0] == _TABLE_LEAF:
            return struct.unpack_from(f">{int.from_bytes(page[3:5])}H", page, 8)
    return ()


def _cell(descriptor: int, page: bytes, offset: int) -> tuple[int, Record, bool]:
    size, offset = _varint(page, offset)
    row_id, offset = _varint(page, offset)
    if size > os.fstat(descriptor).st_size:
        raise ValueError("longer than the file")
    local = _local_size(size)
    payload = bytearray(page[offset : offset + local])
    link = page[offset + local : offset + local + 4]
    while len(payload) < size:
        overflow = _page(descriptor, struct.unpack(">I", link)[0])
        link = overflow[:4]
        payload += overflow[4:].ljust(PAGE_SIZE - 4)
    values = _values(bytes(payload))
    *fields, total, voided = values
    if checksum(fields) != total:
        raise ValueError("checksum")
    return row_id, _KINDS[len(values)](*fields), bool(voided)


def _local_size(size: int) -> int:
    """How much of a row lies in its leaf; the rest is in a chain of overflow pages."""
    most, least = PAGE_SIZE - 35, (PAGE_SIZE - 12) * 32 // 255 - 23
    if size <= most:
        return size
    fitting = least + (size - least) % (PAGE_SIZE - 4)
    return fitting if fitting <= most else least


def _values(payload: bytes) -> list[Any]:
    """A header of type codes, then the values. The store writes no REAL columns."""
    header_end, cursor = _varint(payload, 0)
    values: list[Any] = []
    start = header_end
    while cursor < header_end:
        code, cursor = _varint(payload, cursor)
        if code in _CONSTANTS:
            values.append(_CONSTANTS[code])
            continue
        size = (code - 12) // 2 if code >= 12 else _INTEGER_BYTES[code]
        raw = payload[start : start + size]
        start += size
        if code < 12:
            values.append(int.from_bytes(raw, signed=True))
        else:
            values.append(raw.decode() if code % 2 else raw)
    return values


def _varint(data: bytes, offset: int) -> tuple[int, int]:
    value = 0
    for place in range(offset, offset + 8):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    return value << 8 | data[offset + 8], offset + 9
