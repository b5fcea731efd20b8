"""The tree for a few plain exemplars among many rows, in which a shard runs no solver.

The best exemplars are rare rows near the centres of dense regions, so a sample seldom holds them. But it shows where
those centres are. Each shard puts forward its rows that are nearest to each centre, and the merge solves on those.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.constraints.cardinality import Cardinality
from beam_greedi.data.keys import union
from beam_greedi.data.ranking import cheapest_first, places_by_cost
from beam_greedi.data.rows import PRIVATE, Floats, Rows, as_array, take, where
from beam_greedi.graph.k_means import k_means_from, nearest_centres
from beam_greedi.jobs.terms import terms_of
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.passes.polish import polish
from beam_greedi.passes.state import SearchState
from beam_greedi.passes.strata import part_of
from beam_greedi.plans.merging import Branch, LevelledPlan
from beam_greedi.problem import Picks, Problem
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.solvers import Greedy, Instance

_CENTRE, _SQUARE = f"{PRIVATE}centre", f"{PRIVATE}square"  # a row's nearest centre, and its squared distance
_CENTRES_PER_PICK = 1, 3  # k-means runs twice: for centres like the picks' own, and for finer ones
_ROWS_PER_CENTRE = 6
_FEWEST_CANDIDATES = 1024
_SEEDING_ROWS = 2048
_TILE = 1 << 22  # numbers that become floats at a time


def candidates_for(k: int) -> int:
    """About how many rows a shortlist holds."""
    return max(_FEWEST_CANDIDATES, k * sum(_CENTRES_PER_PICK) * _ROWS_PER_CENTRE)


@dataclass(frozen=True, kw_only=True)
class ShortlistPlan(LevelledPlan):
    name = "tree"

    swaps: bool  # whether a swap search follows greedy in the merge

    @property
    def leaves(self) -> int:
        return self.shards

    @property
    def rounds(self) -> int:
        return 2 + self.levels + self.refinement.passes

    @property
    def needs_random_shards(self) -> bool:
        """Refinement estimates each cluster's mean from the first few shards, so those must be a fair sample."""
        return self.refinement.passes > 0

    def footprint(self, problem: Problem, stored: float) -> Footprint:
        gathered = min(self.shards, self.fan_in) * self.pool
        return self._footprint(problem, stored, 2 * _SEEDING_ROWS, gathered, self.pool)

    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> str:
        return "only the rows near the centres of a sample are candidates"

    def for_shards(self, problem: Problem, sample: Rows) -> Floats:
        """The centres. Greedy picks are their seeds, since random ones would miss small groups of rows."""
        advance("Finding centres")
        exemplar = terms_of(problem).exemplar
        counts = [self.k * each for each in _CENTRES_PER_PICK]
        seeding = Problem(exemplar, Cardinality(max(counts)), Greedy())
        seeds = exemplar.coordinates(seeding.solve(part_of(sample, _SEEDING_ROWS)).rows)
        points = exemplar.coordinates(sample)
        return np.concatenate(pmap(lambda count: k_means_from(points, seeds[:count])[0], counts))

    def solve_shard(self, problem: Problem, number: int, rows: Rows, centres: Floats) -> Branch:
        exemplar = terms_of(problem).exemplar
        parts = [
            nearest_centres(exemplar.coordinates(rows[tile]), centres)
            for tile in tiles(len(rows), _TILE // exemplar.width)
        ]
        nearest, squares = map(np.concatenate, zip(*parts, strict=True))
        rows = rows.append_column(_CENTRE, as_array(nearest)).append_column(_SQUARE, as_array(squares))
        advance("Finding candidates", len(rows) / self.rows)
        # A random shard seldom has more than twice its share of a centre's nearest rows.
        # A shard of consecutive rows may have them all.
        share = 1 if self.consecutive_shards else min(1, 2 / self.shards)
        shortlist = _shortlist(rows, math.ceil(self._rows_per_centre * share), self.k)
        return Branch(number, [shortlist], len(rows), 1, 0)

    @property
    def centres(self) -> int:
        return self.k * sum(_CENTRES_PER_PICK)

    @property
    def _rows_per_centre(self) -> int:
        return self.pool // self.centres

    def _reduced(
        self, problem: Problem, branch: Branch, level: int, peers: int, sample: Rows | None
    ) -> Branch:
        rows = union([picks.rows for picks in branch.solutions])
        return replace(branch, solutions=[_shortlist(rows, self._rows_per_centre, self.k)])

    def merge_all(self, problem: Problem, branch: Branch, sample: Rows | None) -> tuple[SearchState, int]:
        """Some rows of the sample are candidates too: its outliers, and enough others to fill k."""
        assert sample is not None
        (shortlist,) = self._reduced(problem, branch, self.levels + 1, 1, sample).solutions
        central = shortlist.rows.drop_columns([_CENTRE, _SQUARE])
        sampled = part_of(sample, 2 * self.k).select(central.schema.names)
        solutions = [Picks(rows, np.zeros(len(rows))) for rows in (central, sampled)]
        return super().merge_all(problem, replace(branch, solutions=solutions), sample)

    def _rivals(self, problem: Problem, solutions: list[Picks]) -> list[Picks]:
        return []

    def _contenders(
        self, problem: Problem, instance: Instance, merged: Oracle, candidates: Rows, sample: Rows | None
    ) -> list[Rows]:
        if not self.swaps:
            return [take(candidates, merged.picks)]
        return [take(candidates, polish(problem, instance, merged, candidates, sample, self.rows))]


def _shortlist(rows: Rows, count: int, k: int) -> Picks:
    """So many of the nearest rows to each centre. Also the k farthest of all, which may each deserve a pick."""
    squares = rows[_SQUARE].to_numpy()
    is_listed = places_by_cost(rows[_CENTRE].to_numpy(), squares) < count
    order = cheapest_first(squares)
    distinct = order[np.diff(squares[order], prepend=-1) > 0]  # of equal rows, only one
    is_listed[distinct[-k:]] = True
    listed = where(rows, is_listed)
    return Picks(listed, np.zeros(len(listed)))
