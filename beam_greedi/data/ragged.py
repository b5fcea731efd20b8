"""Lists and strings of uneven length. They are processed in batches, to keep temporary arrays small."""

from collections.abc import Iterator

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.data.rows import Ints, as_array, as_numpy, is_text
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import tiles

_BASE, _MIX = 0x01000193, np.uint32(0x9E3779B1)


def offsets_of(lists: pa.Array) -> Ints:
    """Where each list begins among the flattened values, and where the last one ends."""
    lengths = lists.value_lengths().fill_null(0).to_numpy()
    offsets: Ints = np.zeros(len(lists) + 1, np.int32 if lengths.sum() < 2**31 else np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def runs(offsets: Ints, most: int | None = None) -> Iterator[slice]:
    """Slices of consecutive lists with at most `most` entries in all. A longer list gets a slice of its own."""
    start, count, last = 0, len(offsets) - 1, int(offsets[-1])
    while start < count:
        limit = offsets.dtype.type(min(last, int(offsets[start]) + (most or sizes().ragged_entries)))
        stop = max(start + 1, int(offsets.searchsorted(limit, "right")) - 1)
        yield slice(start, stop)
        start = stop


def hashes(values: pa.Array) -> npt.NDArray[np.uint32]:
    """Hashes strings or integers, which must not be null. Equal values get equal hashes in every process."""
    if pa.types.is_integer(values.type):
        found = as_numpy(values).astype(np.uint32)
    else:
        found = _polynomials(values) if len(values) else np.zeros(0, np.uint32)
    for tile in tiles(len(found), sizes().ragged_entries):
        mixed = found[tile] * _MIX
        mixed = (mixed ^ (mixed >> 16)) * _MIX
        found[tile] = mixed ^ (mixed >> 16)
    return found


def _polynomials(strings: pa.Array) -> npt.NDArray[np.uint32]:
    """Σ byteᵢ · BASEⁱ modulo 2³² for each string, from running sums over the bytes of many."""
    _, ends, data = strings.buffers()
    offsets: Ints = np.frombuffer(ends, np.int32 if strings.type == pa.string() else np.int64)
    offsets, codes = offsets[strings.offset :][: len(strings) + 1], np.frombuffer(data or b"", np.uint8)
    parts = list(runs(offsets))
    longest = max(offsets[run.stop] - offsets[run.start] for run in parts)
    up, down = (np.full(longest + 1, pow(_BASE, sign, 2**32)).cumprod(dtype=np.uint32) for sign in (1, -1))
    found, sums = np.empty(len(strings), np.uint32), np.zeros(longest + 1, np.uint32)
    for run in parts:
        text = codes[offsets[run.start] : offsets[run.stop]]
        places = offsets[run.start : run.stop + 1] - offsets[run.start]
        np.cumsum(text * up[: len(text)], dtype=np.uint32, out=sums[1 : len(text) + 1])
        found[run] = np.diff(sums[places]) * down[places[:-1]]
    return found


def encode(values: pa.Array) -> tuple[npt.NDArray[np.int32], pa.Array]:
    """A number for each value, counting from 0 in the order of first appearance, and the distinct values.

    Arrow's hash table takes up to 160 bytes for each distinct value, so a large array is split by hash first.
    """
    run = sizes().ragged_entries
    hashed = pa.types.is_integer(values.type) or is_text(values.type)
    if not hashed or len(values) <= 4 * run or len(values[: 2 * run].unique()) < run / 4:
        coded = values.dictionary_encode()
        return coded.indices.to_numpy(zero_copy_only=False).astype(np.int32), coded.dictionary
    count = min(255, len(values) // (3 * run) + 1)
    shares = hashes(values)
    shares = np.remainder(shares, count, out=shares).astype(np.uint8)
    codes, first = np.empty(len(values), np.int32), np.zeros(len(values), bool)
    for share in range(count):
        places = np.flatnonzero(shares == share)
        local = as_numpy(values.take(as_array(places)).dictionary_encode().indices)
        firsts = places[np.diff(np.maximum.accumulate(local), prepend=-1) > 0]
        codes[places], first[firsts] = firsts[local], True
    numbers = first.astype(np.int32)
    np.cumsum(numbers, out=numbers)
    for tile in tiles(len(codes), run):
        codes[tile] = numbers[codes[tile]] - 1
    del numbers
    return codes, values.filter(pa.array(first))
