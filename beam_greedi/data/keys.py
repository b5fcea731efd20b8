"""Random keys that are the same on every run: a hash of the seed and a row's id."""

import hashlib
import re
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.data.joining import Block, Joined, table_of
from beam_greedi.data.ranking import stable_order
from beam_greedi.data.rows import ID, KEY, POSITION, Floats, Ints, Rows, column, concat, take
from beam_greedi.errors import InputError

Keys = npt.NDArray[np.uint64]

_WHOLE = re.compile(rb"0|-?[1-9][0-9]{0,19}")
_TILE_BYTES = 8 << 20
_MANY_KEYS = 1024


def keys_of(ids: pa.Array, seed: int) -> Keys:
    """The id 7 and the id "7" get one key, so the format of a file does not change the selection."""
    return mixed(_numbers(ids) + mixed(np.array([seed % 2**64], np.uint64)))


def mixed(numbers: Keys) -> Keys:
    """One step of SplitMix64, which maps distinct numbers to distinct numbers."""
    bits = numbers + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def _numbers(ids: pa.Array) -> Keys:
    if pa.types.is_integer(ids.type):
        return np.asarray(ids.to_numpy().astype(np.uint64))
    if pa.types.is_nested(ids.type):
        raise InputError(f"an id must be a number or text, not {ids.type}")
    if isinstance(ids, pa.ExtensionArray):
        return _numbers(ids.storage)
    binary = "binary" in str(ids.type)
    texts = (ids if binary else ids.cast(pa.large_string()).cast(pa.large_binary())).to_pylist()
    return np.array([_number(text) for text in texts], np.uint64)


def _number(text: bytes) -> int:
    if _WHOLE.fullmatch(text) and -(2**63) <= int(text) < 2**64:
        return int(text) % 2**64
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def ids_of(rows: Rows) -> pa.Array:
    return column(rows, ID if ID in rows.schema.names else POSITION)


def in_key_order(blocks: Sequence[Block], distinct: bool = True) -> Rows:
    """Joins the blocks and sorts the rows by key. With `distinct`, a repeated id raises InputError."""
    joined = Joined(blocks)
    keys = joined[KEY].to_numpy()
    order = stable_order(keys)
    keys = keys[order]
    ragged = any(map(_is_ragged, table_of(blocks[0]).schema.types))
    count = 1 + sum(table_of(block).nbytes for block in blocks) // _TILE_BYTES if ragged else 1
    parts = [joined.take(part) for part in np.array_split(order, count)]
    del joined
    rows = concat(parts)
    if distinct and len(ties := np.flatnonzero(keys[1:] == keys[:-1])):
        name = ID if ID in rows.schema.names else POSITION
        rows = rows.sort_by([(KEY, "ascending"), (name, "ascending")])  # two ids can share a hash
        ids = ids_of(rows)
        for tie in ties.tolist():
            if ids[tie] == ids[tie + 1]:
                raise InputError(f"the id {ids[tie].as_py()!r} appears more than once")
    return rows


def _is_ragged(kind: pa.DataType) -> bool:
    """Whether `take` needs much extra memory on this type: Arrow builds an index of all its entries."""
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.StructType)


def union(blocks: list[Rows]) -> Rows:
    """The distinct rows, in key order."""
    rows = concat(blocks)
    return take(rows, np.unique(rows[KEY].to_numpy(), return_index=True)[1])


def places(rows: Rows, among: Rows) -> list[int]:
    """The index of each of these rows in `among`, which is sorted by key."""
    return list(np.searchsorted(among[KEY].to_numpy(), rows[KEY].to_numpy()).tolist())


def random_shards(rows: Rows, count: int) -> Ints:
    """The shard of each row, from 0 to `count` - 1. It is random because the row's key is a hash."""
    return np.asarray(rows[KEY].to_numpy() % np.uint64(count))


def uniform(rows: Rows) -> Floats:
    """Each row's key as a number from 0 to 1."""
    return np.asarray(rows[KEY].to_numpy() / 2.0**64)


def look_up(keys: Keys | Ints, ordered: Keys | Ints, values: Ints) -> Ints:
    """Looks each key up in the sorted keys `ordered`, and returns the matching one of `values`, or -1."""
    if not len(ordered):
        return np.full(len(keys), -1)
    at = np.minimum(_places_among(ordered, keys), len(ordered) - 1)
    return np.where(ordered[at] == keys, values[at], -1)


def _places_among(ordered: Keys | Ints, keys: Keys | Ints) -> Ints:
    """As `np.searchsorted`. Many keys are sorted first, which spares the binary searches most cache misses."""
    if keys.ndim != 1 or min(len(ordered), len(keys)) < _MANY_KEYS:
        return np.searchsorted(ordered, keys)
    order = np.argsort(keys)
    places = np.empty(len(keys), np.intp)
    places[order] = np.searchsorted(ordered, keys[order])
    return places


def lowest_keys(rows: Rows, count: int) -> Rows:
    """A uniform sample: the `count` rows with the lowest keys, sorted by key. The input need not be sorted."""
    return take(rows, np.argsort(rows[KEY].to_numpy())[:count])


def thinned(rows: Rows, share: float) -> Rows:
    """A uniform sample of a block in key order: the rows whose keys lie in the lowest `share` of their range."""
    if share >= 1:
        return rows
    return rows[: int(np.searchsorted(rows[KEY].to_numpy(), np.uint64(share * (2**64 - 2**11))))]
