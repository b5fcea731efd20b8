"""A region that draws too many visitors for one step is searched in several lanes, each with some of them."""

import numpy as np

from beam_greedi.data.keys import Keys
from beam_greedi.data.rows import KEY, Floats, Ints, Mask
from beam_greedi.plans.nearby.locating import Trips
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.runtime.sizes import sizes


class Lanes:
    """`needed` says how many each region needs. They are numbered region by region."""

    def __init__(self, needed: Floats) -> None:
        self._sizes = np.maximum(1, np.ceil(needed)).astype(np.int64)
        self.firsts = np.cumsum(self._sizes) - self._sizes

    @classmethod
    def for_search(cls, plan: NearbyPlan, visitors: Ints | Floats) -> "Lanes":
        return cls(visitors / plan.held_rows / sizes().search_load)

    @classmethod
    def for_scoring(cls, plan: NearbyPlan, visitors: Ints) -> "Lanes":
        return cls(visitors / plan.region_rows / sizes().scoring_load)

    def region_of(self, lane: int) -> int:
        return int(np.searchsorted(self.firsts, lane, "right")) - 1

    def of(self, regions: Ints | int, keys: Keys) -> Ints:
        """The lane in which each row visits its region."""
        return np.asarray(
            self.firsts[regions] + (keys >> np.uint64(32)).astype(np.int64) % self._sizes[regions]
        )

    def spread(self, trips: Trips, everywhere: Mask | bool) -> Trips:
        """The same trips to lanes: to the row's own, or where `everywhere` says so, to all of the region's."""
        regions, own = trips.regions, self.of(trips.regions, trips.rows[KEY].to_numpy()[trips.which])
        copies = np.where(everywhere, self._sizes[regions], 1)
        starts = np.where(everywhere, self.firsts[regions], own) - (np.cumsum(copies) - copies)
        lanes = np.repeat(starts, copies) + np.arange(copies.sum())
        return Trips(trips.rows, np.repeat(trips.which, copies), lanes, int(self._sizes.sum()))
