"""The shuffle, which brings the spans of each trace together.

Spans are hashed into buckets by trace id. A partition is a range of buckets, so its spans from all blocks
together are whole traces.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Ints
from archrel.traces.grouping import mix
from archrel.traces.spans import SPAN, Label, Rows, Spans, as_bytes, join

BUCKETS = 4096  # the number of hash buckets, and so the most partitions
BLOCK_SPANS = 2**18  # a block is closed once it has this many spans


@dataclass(frozen=True, eq=False)
class SpanBlock:
    """A batch of spans sorted by bucket, and in input order within a bucket. It is in memory or in a file."""

    labels: Sequence[Label]
    bounds: Ints  # where each bucket begins, and where the last ends
    rows: Rows | None  # None if the rows are in the file at `path`
    links: Rows
    path: str = ""

    def between(self, first: int, last: int) -> Spans:
        """The spans in the buckets `range(first, last)`."""
        start, stop = int(self.bounds[first]), int(self.bounds[last])
        if self.rows is not None:
            return Spans(self.labels, self.rows[start:stop])
        return Spans(self.labels, np.fromfile(self.path, SPAN, stop - start, offset=start * SPAN.itemsize))

    def moved_to(self, path: str) -> SpanBlock:
        """Write the rows to a file, and return a block that reads them from there."""
        assert self.rows is not None
        with open(path, "wb") as file:
            file.write(as_bytes(self.rows).data)
        return SpanBlock(self.labels, self.bounds, None, self.links, path)


def sorted_blocks(batches: Iterable[Spans]) -> Iterator[SpanBlock]:
    """Combine the batches into blocks of about BLOCK_SPANS spans."""
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + len(batch.rows)) >= BLOCK_SPANS:
            yield by_bucket(join(waiting))
            waiting, size = [], 0
    if waiting:
        yield by_bucket(join(waiting))


def by_bucket(spans: Spans) -> SpanBlock:
    bucket = (mix(spans.rows["trace"]) % np.uint64(BUCKETS)).astype(np.uint16)
    rows = np.take(as_bytes(spans.rows), np.argsort(bucket, kind="stable")).view(SPAN)
    return SpanBlock(
        spans.labels, np.append(0, np.cumsum(np.bincount(bucket, minlength=BUCKETS))), rows, spans.links
    )


def partitions(count: int) -> list[tuple[int, int]]:
    """Divide the buckets into `count` ranges, but at least 1 and at most BUCKETS."""
    count = min(max(count, 1), BUCKETS)
    return [(BUCKETS * index // count, BUCKETS * (index + 1) // count) for index in range(count)]
