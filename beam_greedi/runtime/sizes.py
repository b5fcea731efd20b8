"""The sizes at which work is cut into pieces, or changes its method.

They are the same on every machine, since the picks depend on them. Tests shrink them, so that a few thousand rows
take the paths that a billion would. A pipeline's steps use the sizes that were in force when it was built.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Sizes:
    """Work is counted in the multiplications that a matrix product makes in the same time."""

    # Reading and writing
    piece_bytes: int = 24 << 20  # decoded size of the rows that are read at one time
    text_bytes: int = 8 << 20  # text in one piece; it compresses to a few MB where it must travel
    span_bytes: int = 64 << 20  # text that one worker cuts into pieces, where the file can be entered
    block_bytes: int = 4 << 20  # rows that travel themselves; Flink's sorter has refused 10 MB records
    head_bytes: int = 1 << 20  # text from which a file's layout is inferred
    embedded_bytes: int = 12 << 20  # of texts, or of their vectors, that one step embeds or holds
    max_line_bytes: int = 64 << 20
    max_columns: int = 100_000
    skipped_in_one_file: int = 4_000_000  # more bad rows than this are listed in several files

    # What one step holds
    shard_bytes: int = 64 << 20
    sample_bytes: int = 256 << 20
    sample_rows: int = 1 << 15  # the most on which a merge is scored
    picks_bytes: int = 512 << 20  # of picks with their vectors
    part_picks: int = 1 << 20  # picks without their vectors, in one table. More come in several
    step_bytes: int = 1900 << 20  # of what cannot be divided among steps: an element of Beam cannot pass 2 GB
    cost_matrix_bytes: int = 1 << 30  # a larger matrix is computed again, in tiles, whenever it is needed

    # Tiles inside a step
    ragged_entries: int = 1 << 18  # of lists or strings that are worked on at one time
    copy_bytes: int = 1 << 19  # of vectors that are copied at one time, so that they stay in the cache
    search_costs: int = 1 << 21  # costs that a search holds at one time
    first_come_rows: int = 1024  # rows that are compared with each other at one time, to keep them apart
    greedy_front: int = 8192  # lazy greedy searches only so many of the highest bounds at each step

    # Values between steps
    one_level_groups: int = 512  # rows reach more groups than this in two shuffles, to keep blocks large
    record_bytes: int = 2 << 20  # of a shuffled record
    many_values: int = 10_000  # once a local run holds so many, even small values count against its cap
    spill_value_bytes: int = 4096  # until then, a smaller value always stays in memory
    spill_array_bytes: int = 16 << 20  # a smaller working array stays in memory, whatever the cap
    shared_value_bytes: int = 16 << 10  # a smaller value is not worth a request to the shared folder
    own_object_bytes: int = 128 << 10  # nor is it worth a file of its own on an object store

    # Where one method takes over from another
    compiled_rows: int = 100_000  # above this, a compiled loop saves more time than loading Numba takes
    quantized_work: float = 2e8  # above this, a search is worth quantizing its rows
    stochastic_work: float = 2e10  # above this, the tree's leaves look at each row only about once
    all_pairs_work: float = 5e10  # up to this, near-copies are sought among all pairs
    selector_rows: int = 10_000  # above this, the scikit-learn selector finds exemplars on Beam

    # The neighbour graph
    cell_rows: int = 256
    many_cells: int = 1 << 16  # from here on the cells grow, until four of them fill a region
    cells_per_coarse_centre: int = 512
    cells_per_branch: int = 64
    region_rows: int = 1 << 16
    many_regions: int = 32  # from here on the regions grow, as far as one step can hold them
    partition_edges: int = 1 << 23
    free_search_work: float = 2e11  # a search may always probe as many cells as this pays for
    search_load: float = 6  # the most queries of one search task, as a multiple of a region's rows
    scoring_load: float = 4  # the same for scoring
    first_picks: int = 256  # every row is compared with these when scoring through the index
    checked_index_bytes: int = 1 << 30  # a saved graph up to this size is read once before a run relies on it

    # Accepting offers
    accepted_bundles: int = 1 << 19  # the accepting step sees more offers than this only in bundles
    fewest_bundles: int = 8  # but a sender may make so many for each class of its offers
    team_partitions: int = 4  # one step merges the savings on the shared rows of at least so many

    # Near-copies and the radius
    near_copy_pivots: int = 512  # the first rows in rank, which are compared with all the others
    near_copy_neighbours: int = 16
    radius_pivots: int = 4096
    radius_neighbours: int = 64

    # Kept and avoided rows
    few_kept_rows: int = 4096  # every worker may hold so many, and every row may be compared with them
    kept_pairs_work: float = 5e11  # up to this, every row is compared with every kept row
    avoided_pairs_work: float = 5e12  # the same for the rows to avoid, where a missed pair is a leak


_DEFAULT = Sizes()
_in_force = ContextVar("sizes", default=_DEFAULT)


def sizes() -> Sizes:
    return _in_force.get()


@contextmanager
def using_sizes(chosen: Sizes) -> Iterator[None]:
    token = _in_force.set(chosen)
    try:
        yield
    finally:
        _in_force.reset(token)
