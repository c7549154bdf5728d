"""A store as one run of a study sees it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mlouu_cli.simulate.storage.database import Row
from mlouu_cli.simulate.storage.schema import Attempt, Chunk, Source
from mlouu_cli.simulate.storage.store import Store

PAGE_PLACES = 256


class Archive:
    """Finds stored simulations, and remembers which of them this run has met."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._earlier = [row.record for row in store.scan(Source)]
        self._last_earlier_chunk = store.last_id(Chunk)
        self.has_earlier = bool(self._last_earlier_chunk or store.last_id(Attempt))
        self._entered = False
        self._met = bytearray()
        self._spans = {
            (source, stream, page): (low, high)
            for source, stream, page, low, high in store.query(
                f"SELECT source, stream, place / {PAGE_PLACES}, min(rowid), max(rowid) "
                "FROM attempts GROUP BY 1, 2, 3"
            )
        }
        """The row ids between which each page of a stream lies. An index would slow each commit."""
        troubled = store.query("SELECT point FROM attempts WHERE failure IS NOT NULL OR step")
        self._troubled = {point for (point,) in troubled}
        self._points = {point for (point,) in store.query("SELECT point FROM attempts")}
        """Most points are new, and this tells so without a query."""

    def enter(self, source: Source) -> bool:
        """Registers a source. True if it takes the place of one whose results are stored."""
        first, self._entered = not self._entered, True
        if source in self._earlier:
            return False
        self.store.add([source])
        # A source that appears late may be one that the earlier run never got to.
        renewed = any(source[2:] == old[2:] for old in self._earlier)
        return self.has_earlier and (first or renewed)

    def add(self, attempts: Sequence[Attempt]) -> None:
        """Commits attempts that have just been made."""
        for number, attempt in zip(self.store.add(attempts), attempts, strict=True):
            self.meet(number)
            self._points.add(attempt.point)

    def attempts(self, point: bytes, place: tuple[str, int] | None) -> list[Row[Attempt]]:
        """Those at a point, oldest first; with `place`, only those of that row of a stream."""
        if point not in self._points:
            return []
        if place is None:
            return sorted(self.store.select(Attempt, "point = ?", point))
        return self.store.select(Attempt, "point = ? AND stream = ? AND place = ?", point, *place)

    def plain_successes(
        self, source: int, stream: str, start: int, stop: int
    ) -> list[Row[Attempt]]:
        """Those of earlier runs in these rows of a stream, at points where nothing ever failed."""
        pages = range(start // PAGE_PLACES, (stop - 1) // PAGE_PLACES + 1)
        spans = [span for page in pages if (span := self._spans.get((source, stream, page)))]
        if not spans:
            return []
        low, high = min(low for low, _ in spans), max(high for _, high in spans)
        where = "rowid BETWEEN ? AND ? AND source = ? AND stream = ? AND place >= ? AND place < ?"
        rows = self.store.select(Attempt, where, low, high, source, stream, start, stop)
        return [row for row in rows if row.record.point not in self._troubled]

    def chunks(self, source: int, stream: str, start: int, stop: int) -> Iterator[Row[Chunk]]:
        """Those of earlier runs that overlap these rows. Vectorized calls are not cached."""
        if self._last_earlier_chunk:
            where = "source = ? AND stream = ? AND stop > ? AND start < ? AND rowid <= ?"
            rows = self.store.select(
                Chunk, where, source, stream, start, stop, self._last_earlier_chunk
            )
            yield from sorted(rows)

    def meet(self, attempt_id: int) -> bool:
        """True the first time: later uses of an attempt are cache hits, which cost nothing."""
        if attempt_id >= len(self._met):
            self._met.extend(bytes(attempt_id + 1024))
        new, self._met[attempt_id] = not self._met[attempt_id], 1
        return new
