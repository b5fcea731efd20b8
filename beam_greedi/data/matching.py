"""Values that a user names, such as a quota's: which values of the data they mean, and which mean none."""

import contextlib
import functools
import heapq
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beam_greedi.data.rows import Ints, Mask, Rows, as_dicts
from beam_greedi.errors import nearest_to
from beam_greedi.runtime.threads import tiles

_SHOWN, _KNOWN = 5, 500  # names that a warning lists, and values that are kept for its suggestions
_NEEDLESS = re.compile(r"(?<=\d)(?:\.0*|[ T]00:00(?::00)?)$")


def _usual(text: str) -> str:
    """Without the ways in which tools differ when they write the same value: True and true, 1.0 and 1."""
    if text[-1:] in "0.":
        return _NEEDLESS.sub("", text)
    return text.lower() if len(text) in (4, 5) and text.lower() in ("true", "false") else text


def _loose(text: str) -> str:
    return text.strip().casefold().lstrip("0")


class Names:
    """`classes` has the names of the numbers 0, 1, 2 and so on, where a column holds those in their place."""

    def __init__(self, names: Iterable[Any], classes: Sequence[str] = ()) -> None:
        self.texts, self._classes = [str(name) for name in names], classes
        self._places = {text: place for place, text in enumerate(self.texts)}
        for place, text in enumerate(self.texts):
            self._places.setdefault(_usual(text), place)
        for number, name in enumerate(classes):
            if name in self._places and not (name.isdecimal() and int(name) < len(classes)):
                self._places.setdefault(str(number), self._places[name])

    def places(self, values: pa.Array) -> Ints:
        """For each value the place of its name, or -1."""
        known = self._places
        found = (known[text] if text in known else known.get(_usual(text), -1) for text in texts_of(values))
        places = np.fromiter(found, np.int64, len(values))
        if pa.types.is_boolean(values.type) and (places < 0).any():
            return np.where(places < 0, self.places(values.cast(pa.int8())), places)
        if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
            numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
            kind: Any = {16: np.float16, 32: np.float32}.get(values.type.bit_width, np.float64)
            with np.errstate(over="ignore"):
                known_numbers = {float(kind(number)): place for number, place in self._numbers.items()}
            return np.where(
                places < 0, [known_numbers.get(number, -1) for number in numbers.tolist()], places
            ).astype(np.int64)
        return places

    @functools.cached_property
    def _numbers(self) -> dict[float, int]:
        numbers = {}
        for place, text in enumerate(self.texts):
            with contextlib.suppress(ValueError):
                numbers[float(text)] = place
        return numbers

    @functools.cached_property
    def _loose(self) -> set[str]:
        return set(map(_loose, self.texts))

    def seen_in(self, values: pa.Array) -> "Seen":
        values, matched = values.drop_null(), np.zeros(len(self.texts), bool)
        values = values if isinstance(values, pa.ExtensionArray) else values.unique()
        places = self.places(values)
        matched[places[places >= 0]] = True
        texts = list(texts_of(values))
        close = [
            text
            for text, place in zip(texts, places, strict=True)
            if place < 0 and _loose(text) in self._loose
        ]
        return Seen(matched, _first(texts), _first(close))

    def complaint(self, seen: "Seen") -> str | None:
        """The names that matched nothing, each with the values nearest to it."""
        absent = np.flatnonzero(~seen.matched).tolist()
        if not absent:
            return None
        known = [*self._classes] or [*seen.close, *seen.values]
        words, helped = [], False
        for name in (self.texts[place] for place in absent[:_SHOWN]):
            nearest = [text for text in seen.close if _loose(text) == _loose(name)][:3]
            nearest = nearest or [text for text in nearest_to(name, known) if text != name]
            words.append(repr(name) + f" (did you mean {' or '.join(map(repr, nearest))}?)" * bool(nearest))
            helped |= bool(nearest)
        more = f" and {len(absent) - _SHOWN:,} more" * (len(absent) > _SHOWN)
        examples = "" if helped else f"; the rows have values such as {', '.join(map(repr, known[:8]))}"
        return ", ".join(words) + more + examples


@dataclass(frozen=True)
class Seen:
    """What some rows hold of the names. It adds up to the same, however the rows were cut."""

    matched: Mask
    values: tuple[str, ...]
    close: tuple[str, ...]  # values that differ from a name only in case, spaces or leading zeros

    def __add__(self, other: "Seen") -> "Seen":
        return Seen(
            self.matched | other.matched, _first(self.values + other.values), _first(self.close + other.close)
        )


@dataclass(frozen=True)
class Named:
    """The `names` are meant to be among the `values` that the rows hold."""

    values: Callable[[Rows], pa.Array]
    names: Names
    what: str  # the sentence that goes before those that are not


def named_by(parts: Iterable[Any]) -> list[Named]:
    """Of the terms of an objective and the parts of a constraint."""
    return [named for part in parts for named in part.named]


def seen_in(rows: Rows, parts: Iterable[Any]) -> tuple[Seen, ...]:
    return tuple(named.names.seen_in(named.values(rows)) for named in named_by(parts))


def texts_of(values: pa.Array) -> Iterator[str]:
    for tile in tiles(len(values), 1 << 16):
        try:
            yield from map(str, values[tile].to_pylist())
        except ValueError:
            yield from (str(row[""]) for row in as_dicts(pa.table({"": values[tile]})))


def _first(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(heapq.nsmallest(_KNOWN, {text[:100] for text in texts}))
