"""What a row costs one core in reading and in the shuffle: our own work, without an engine's or a network's."""

import pickle
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from beam_greedi import Cardinality, ExemplarClustering
from beam_greedi.data.flow import Tagged
from beam_greedi.data.keys import in_key_order
from beam_greedi.data.rows import KEY, Rows, as_rows
from beam_greedi.io.formats import describe, sources
from beam_greedi.jobs.checking import checked
from beam_greedi.jobs.settings import Settings
from beam_greedi.problem import Problem
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Auto
from beam_greedi.transforms.engine import dealing
from beam_greedi.transforms.engine.store import Store
from benchmarks import data
from benchmarks.table import Line


def _median_seconds(work: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def _sent(outputs: Any) -> list[bytes]:
    blocks = [(each.value if isinstance(each, Tagged) else each)[1] for each in outputs]
    with Store().writer() as write:
        return [pickle.dumps(record) for block in blocks for record in write(block)]


def _received(records: list[bytes]) -> list[Rows]:
    return list(Store().read(map(pickle.loads, records)))


def seconds_a_row(width: int, shards: int) -> float:
    """From a block that was read to a sorted shard. Each step gets what it gets in a job of so many full shards."""
    random = np.random.default_rng(0)
    block, shard = (size // (4 * width + 16) for size in (sizes().piece_bytes, sizes().shard_bytes))
    rows: Rows = as_rows(random.random((shard, width), np.float32))
    rows = rows.append_column(KEY, pa.array(random.integers(0, 2**64, shard, np.uint64)))
    keys = rows[KEY].to_numpy()

    def arriving(groups: Any, size: int) -> list[bytes]:
        """A key's records, which come from blocks that had so many rows for it."""
        parts = [slice(start, start + size) for start in range(0, shard, size)]
        return _sent(each for part in parts for each in dealing.deal(rows[part], groups[part], shards))

    seconds = (
        _median_seconds(lambda: _sent(dealing.deal(rows[:block], keys[:block] % shards, shards))) / block
    )
    crumb = block // shards
    if shards > sizes().one_level_groups:
        side = int(np.sqrt(shards))
        ranged, crumb = arriving(keys % side, max(1, block // side)), shard // side
        seconds += _median_seconds(lambda: _sent(dealing.split_range((0, _received(ranged))))) / shard
    records = _sent((0, rows[start : start + crumb]) for start in range(0, shard, crumb))
    return seconds + _median_seconds(lambda: in_key_order(_received(records))) / shard


def reading_seconds_a_row() -> float:
    """Of 768 half floats in Parquet as pyarrow writes it, checked and keyed."""
    dataset = describe(str(data.half_embeddings(200_000, suffix="parquet")))
    problem = Problem(ExemplarClustering(), Cardinality(1), Auto())
    problem = replace(problem, objective=problem.objective.resolve(dataset.head()))
    start = time.perf_counter()
    rows = sum(
        part.census.rows
        for source in sources(dataset)
        for part in checked(source, problem, Settings(), False)
    )
    return (time.perf_counter() - start) / rows


def many_shards() -> Iterator[Line]:
    for width in (768, 64):
        few, many = (1e6 * seconds_a_row(width, shards) for shards in (8, 46_015))
        yield (
            f"dealing rows of {width} numbers into 46,015 shards",
            f"{many:.2f} µs a row",
            f"into 8: {few:.2f} µs",
            f"{many / few:.2f}× the time",
            "",
        )
