"""Cutting an input into numbered pieces, with many workers on a large text file.

Each takes a span of the file's bytes, and supposes that its first line begins a record. One step then adds up their
rows and lines. A span that did not begin where the one before it ended was inside a quote, and is cut again.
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
    rows: int = 0  # once it is cut


@dataclass(frozen=True)
class Place:
    """Where a part lies in the input."""

    first: int  # the number of its first row
    start: int  # the same within its file
    lines: int  # of its file, before it
    again: Span | None  # where its pieces were wrong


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
    """Its pieces, and last the part itself with what was found."""
    span, rows = part.span and replace(part.span), 0
    try:
        for piece in _pieces(dataset, part, span):
            rows += piece.size
            yield piece
    except InputError:
        if not (span and span.start):
            raise
        span.begin = -1  # it may have begun inside a quote, and does not know its lines
    yield replace(part, span=span, rows=rows)


def places_of(dataset: Dataset, parts: list[Part]) -> list[Place]:
    """By the parts' numbers."""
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
    """What `cut` gave for a part, numbered within the whole input."""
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
