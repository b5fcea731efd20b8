"""Splitting an input into numbered pieces, so that many workers can share a large text file.

Each worker takes a span of the file's bytes, and assumes that a record begins at its first line break. One step
then adds up the spans' rows and lines. If a span does not begin where the one before it ended, that line break was
inside quotes, and the span is split again.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from beam_greedi.errors import InputError
from beam_greedi.io.formats.dataset import Dataset, pinned
from beam_greedi.io.formats.reader import Piece
from beam_greedi.io.formats.text import Span, TextPiece, TextReader
from beam_greedi.io.storage import File, Version
from beam_greedi.runtime.sizes import sizes


@dataclass(frozen=True)
class Part:
    """A whole file, or a span of one."""

    number: int
    file: File
    span: Span | None = None
    version: Version | None = None
    rows: int = 0  # known only after `cut`


@dataclass(frozen=True)
class Place:
    """Where a part lies in the input."""

    first: int  # the number of its first row in the whole input
    start: int  # the number of its first row in its file
    lines: int  # how many lines of its file come before it
    again: Span | None  # the corrected span, if the part must be split again


def parts_of(dataset: Dataset) -> Iterator[Part]:
    numbers = itertools.count()
    for file in dataset.files():
        count = file.size // sizes().span_bytes
        if count < 2 or not isinstance(dataset.reader, TextReader):
            yield Part(next(numbers), file)
            continue
        starts, version = [file.size * at // count for at in range(count)], pinned(file)
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            yield Part(next(numbers), file, Span(start, stop), version)


def _pieces(dataset: Dataset, part: Part, span: Span | None) -> Iterator[Piece]:
    if span is None:
        return dataset.split(part.file)
    reader = dataset.reader
    assert isinstance(reader, TextReader) and part.version
    return dataset.labelled(part.file, part.version, lambda: reader.pieces(part.file, span))


def cut(dataset: Dataset, part: Part) -> Iterator[Piece | Part]:
    """Yields the part's pieces, and then the part itself with its counts filled in."""
    span = part.span and replace(part.span)  # a copy, since the reader writes to it
    rows = 0
    try:
        for piece in _pieces(dataset, part, span):
            rows += piece.size
            yield piece
    except InputError:
        if not (span and span.start):
            raise
        span.begin = -1  # the error may come from starting inside quotes, so `places_of` splits it again
    yield replace(part, span=span, rows=rows)


def places_of(dataset: Dataset, parts: list[Part]) -> list[Place]:
    """Where each part lies in the input, in the order of the parts' numbers."""
    places: list[Place] = []
    first = 0
    for file, own in itertools.groupby(sorted(parts, key=lambda part: part.number), lambda part: part.file):
        start = lines = end = 0
        for part in own:
            span, rows, again = part.span, part.rows, None
            if span and span.begin != end:
                again = Span(end, span.stop, 1 + lines)
                span = replace(again)
                rows = sum(piece.size for piece in _pieces(dataset, part, span))
            places.append(Place(first + start, start, lines, again))
            start += rows
            lines, end = (lines + span.lines, span.end) if span else (0, 0)
        if end and isinstance(dataset.reader, TextReader):
            dataset.reader.check_count(file, start)
        first += start
    return places


def placed(dataset: Dataset, found: Piece | Part, place: Place) -> Iterator[Piece]:
    """Renumbers a piece from `cut` within the whole input. A part that began inside quotes is split again here."""
    if isinstance(found, Part):
        pieces = list(_pieces(dataset, found, replace(place.again))) if place.again else []
    elif place.again:
        pieces = []
    elif isinstance(found, TextPiece):
        pieces = [replace(found, chunk=replace(found.chunk, line=found.chunk.line + place.lines))]
    else:
        pieces = [found]
    for piece in pieces:
        yield replace(piece, first=place.first + piece.start, start=place.start + piece.start)
