"""The rows that have travelled to a region."""

import numpy as np

from beam_greedi.data.joining import Block, Joined, first_value
from beam_greedi.data.rows import KEY, Ints
from beam_greedi.plans.nearby.cells import Index
from beam_greedi.plans.nearby.locating import HOME, INPUT, ROLE, TARGET, cells_of, tile_rows
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.runtime.threads import tiles


def arrived(blocks: list[Block]) -> tuple[Joined | None, Joined | None]:
    """Those to represent and those that can be picked, each in an order that is the same on every run."""
    found = sorted((first_value(block, ROLE), first_value(block, KEY), at) for at, block in enumerate(blocks))
    target, offered = ([at for own, _, at in found if own & role] for role in (TARGET, INPUT))

    def joined(places: list[int]) -> Joined | None:
        return Joined([blocks[at] for at in places]) if places else None

    return (visitors := joined(target)), visitors if offered == target else joined(offered)


def at_home(rows: Joined, index: Index, region: int) -> Ints:
    """The rows whose home lies in this region: cell by cell, and within a cell in key order."""
    homes, keys = rows[HOME].to_numpy(), rows[KEY].to_numpy()
    here = np.flatnonzero(index.regions[homes] == region)
    return here[np.lexsort((keys[here], homes[here]))]


def batches(rows: Joined, some: Ints, plan: NearbyPlan, index: Index, region: int) -> list[Ints]:
    """Rows go together whose nearest cell in this region is the same, since they share their other cells too."""
    cells = cells_of(rows.small)[some]
    here = (cells >= 0) & (index.regions[cells] == region)
    some = some[np.argsort(cells[np.arange(len(some)), here.argmax(axis=1)], kind="stable")]
    return [some[tile] for tile in tiles(len(some), tile_rows(plan))]
