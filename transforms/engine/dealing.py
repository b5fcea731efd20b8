"""Shuffling rows into numbered groups, in blocks."""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_greedi.data.flow import Tagged
from beam_greedi.data.joining import dealt
from beam_greedi.data.rows import KEY, PRIVATE, Ints, Rows, as_array, concat, scatter, take
from beam_greedi.runtime.sizes import sizes
from beam_greedi.transforms.engine.steps import Step

_GROUP = f"{PRIVATE}group"


class Deal(beam.PTransform):
    """A `Step` whose function yields from `deal`, and the shuffle after it.

    Gives a dict: `groups` has `(number, blocks)` for the next step, and the rest are the step's `tags`.
    """

    def __init__(
        self,
        function: Callable[..., Iterable[Any]],
        *arguments: Any,
        tags: Sequence[str] = (),
        final: bool = False,
    ) -> None:
        super().__init__()
        self._step = Step(function, *arguments, keyed=("main", "bundles"), final=final)
        self._tags = tags

    def expand(self, parcels: Any) -> Any:
        once, again = self._dealt(parcels)
        groups = (once.main, again) | "Either way" >> beam.Flatten() | "Shuffle" >> beam.GroupByKey()
        return {"groups": groups, **{tag: once[tag] for tag in self._tags}}

    def _dealt(self, parcels: Any) -> tuple[Any, Any]:
        once = parcels | "Once" >> self._step.with_outputs("bundles", *self._tags, main="main")
        return once, once.bundles | "Shuffle bundles" >> beam.GroupByKey() | "Again" >> Step(
            deal_again, keyed=True
        )


class DealThen(Deal):
    """`Deal`, and the step that `then` makes, for parcels that later steps read too.

    Beam's local engine holds a `Flatten` back until all readers of its producers' inputs have run, which here would
    be never. So the two ways of dealing meet only after the next step. Gives a dict of its outputs.
    """

    def __init__(
        self,
        function: Callable[..., Iterable[Any]],
        *arguments: Any,
        then: Callable[[], Step],
        tags: Sequence[str] = (),
    ) -> None:
        super().__init__(function, *arguments)
        self._then, self._later_tags = then, tags

    def expand(self, parcels: Any) -> Any:
        once, again = self._dealt(parcels)
        ways = [
            blocks
            | f"Shuffle {way}" >> beam.GroupByKey()
            | f"Rows dealt {way}" >> self._then().with_outputs(*self._later_tags, main="main")
            for way, blocks in {"directly": once.main, "in bundles": again}.items()
        ]
        return {
            tag: [way[tag] for way in ways] | f"Either way: {tag}" >> beam.Flatten()
            for tag in ("main", *self._later_tags)
        }


def deal(rows: Rows, groups: Ints, count: int, which: Ints | None = None, kind: int = 0) -> Iterator[Any]:
    """Sends each row to its one of `count` groups, or with `which`, the row `which[i]` to `groups[i]`.

    Where the groups are many, the rows first go to bundles of neighbouring groups. Each bundle is spread over
    as many keys as it has groups, so that a key gets about as much as a group will. Rows of different
    kinds never share a block.
    """
    if count <= sizes().one_level_groups:
        yield from scatter(rows, groups, count) if which is None else dealt(rows, which, groups)
        return
    width = math.isqrt(count)
    lane, rows = zlib.crc32(groups[:1000].tobytes()) % width, rows if which is None else take(rows, which)
    for bundle, block in scatter(rows.append_column(_GROUP, as_array(groups)), groups // width, 2**31):
        yield Tagged("bundles", (kind << 40 | bundle * width + lane, block))


def deal_again(bundle: tuple[int, list[Rows]]) -> list[tuple[int, Rows]]:
    blocks = bundle[1]
    if KEY in blocks[0].schema.names:  # so that every run makes the same blocks
        blocks = sorted(blocks, key=lambda rows: rows[KEY][0].as_py())
    rows = concat(blocks)
    return scatter(rows.drop_columns(_GROUP), rows[_GROUP].to_numpy(), 2**31)
