"""Shuffling rows into numbered groups, in blocks."""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_greedi.rows import PRIVATE, Ints, Rows, as_array, concat, scatter
from beam_greedi.transforms.steps import Step, Tagged

_ONE_LEVEL = 256  # groups; among more, a block would break into crumbs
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
        dealt = parcels | "Once" >> self._step.with_outputs("bundles", *self._tags, main="main")
        dealt.main.element_type = dealt.bundles.element_type = beam.typehints.KV[int, Any]
        again = dealt.bundles | "Shuffle bundles" >> beam.GroupByKey() | "Again" >> Step(_again, keyed=True)
        groups = (dealt.main, again) | "Either way" >> beam.Flatten() | "Shuffle" >> beam.GroupByKey()
        return {"groups": groups, **{tag: dealt[tag] for tag in self._tags}}


def deal(rows: Rows, groups: Ints, count: int) -> Iterator[Any]:
    """Sends each row to its one of `count` groups.

    Where the groups are many, the rows first go to bundles of neighbouring groups. Each bundle is spread over
    as many keys as it has groups, so that a key gets about as much as a group will.
    """
    if count <= _ONE_LEVEL:
        yield from scatter(rows, groups, count)
        return
    width = math.isqrt(count)
    lane = zlib.crc32(groups[:1000].tobytes()) % width
    for bundle, part in scatter(rows.append_column(_GROUP, as_array(groups)), groups // width, count):
        yield Tagged("bundles", (bundle * width + lane, part))


def _again(bundle: tuple[int, list[Rows]]) -> list[tuple[int, Rows]]:
    rows = concat(bundle[1])
    return scatter(rows.drop_columns(_GROUP), rows[_GROUP].to_numpy(), 2**31)
