"""The rows that have travelled to a region."""

import numpy as np

from beam_greedi.joining import Block, Joined, first_value
from beam_greedi.plans.nearby.cells import Index
from beam_greedi.plans.nearby.locating import HOME, ROLE, cells_of, tile_rows
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.rows import KEY, Ints
from beam_greedi.threads import tiles


def arrived(blocks: list[Block], role: int) -> Joined | None:
    """Those of this role, in an order that is the same on every run."""
    roles = [first_value(block, ROLE) for block in blocks]
    found = sorted((own, first_value(blocks[at], KEY), at) for at, own in enumerate(roles) if own & role)
    return Joined([blocks[at] for *_, at in found]) if found else None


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
