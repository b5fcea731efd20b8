"""Which neighbour graph suits k exemplars.

From 5% of the rows on it is the shared graph, whatever k is. For fewer picks the lists get longer, and each cell puts
forward only some of its rows as candidates. For very few, only a sample of the rows gets lists, and of the
other rows only those near their cell's centre stay in the graph.
"""

import math
from dataclasses import dataclass, replace

from beam_greedi.errors import InputError
from beam_greedi.graph.class_groups import ClassGroups
from beam_greedi.graph.spec import GraphSpec
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.plan import FEW_NUMBERS, refuse_above
from beam_greedi.jobs.settings import Settings
from beam_greedi.jobs.terms import favours_central_rows, terms_of
from beam_greedi.plans.expecting import Expected
from beam_greedi.plans.nearby.further_terms import is_modular
from beam_greedi.plans.on_graph import (
    GraphPlan,
    class_sizes,
    graph_of_all_rows,
    refuse_too_many_picks,
    shared_spec,
)
from beam_greedi.problem import Problem
from beam_greedi.runtime.sizes import sizes

ROUNDS = (0.15, 0.4, 0.7, 0.9, 1.0)  # the share of the picks that is made by the end of each
SWAP_ROUNDS = 2
CLASS_CANDIDATES = 4  # of a cell, for each value of a quota's column
QUERIES_PER_PICK = 192  # where there are more rows, a weighted sample of them gets lists
_SHARED_FROM = 0.05  # of the rows: so many picks are made on the shared graph
_FEWEST_QUERIES = 1 << 16  # in that sample
# With over twice this many rows for each pick, only so many central rows and the queries stay in the graph.
_CENTRAL_ROWS_PER_PICK = 192
_NEIGHBOURS = 32, 128  # the shortest lists and the longest
_CANDIDATES_PER_PICK = 12, 32  # the more where the edges stay few
_BLACK_BOX_CANDIDATES_PER_PICK = 128  # since it may come to refuse most of them
_MOST_ROWS = 2**32 - 1  # an edge has 32 bits for its node


@dataclass(frozen=True, kw_only=True)
class NearbyPlan(GraphPlan):
    name = "nearby"

    pick_rounds: int  # the last so many of the `ROUNDS`
    swap_rounds: int
    places: int | None  # how many picks k and the quotas leave room for. A budget is paced to last for them
    in_one_step: bool  # whether a black box or a further term needs all picks and all offers in one step

    @property
    def leaves(self) -> int:
        return self.graph.partitions

    @property
    def rounds(self) -> int:
        return self.pick_rounds + self.swap_rounds

    @property
    def needs_random_shards(self) -> bool:
        return self.graph.central_share == 1

    @property
    def team_size(self) -> int:
        """How many partitions' shared rows one step merges the savings of. They are more where offers are rare."""
        fewest = sizes().team_partitions
        return min(4 * fewest, max(fewest, int(self.graph.candidates / self.k / 2)))

    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> str:
        return "each row is compared with its neighbours alone"

    def solver_name(self, problem: Problem) -> str:
        return "lazy-greedy"

    def check_exactness(self, settings: Settings, picks: int) -> None:
        if settings.exact or settings.certify:
            refuse_above(int(sizes().picks_bytes / self.row_bytes), picks, "an exact loss")


def plan_nearby(
    problem: Problem,
    settings: Settings,
    census: Census,
    target: Census | None,
    expected: Expected,
    k: int,
    shards: int,
    sample: int,
) -> NearbyPlan:
    """`k` is about how many picks there will be."""
    if census.rows > _MOST_ROWS:
        raise InputError(f"a neighbour graph takes at most {_MOST_ROWS:,} rows, not {census.rows:,}")
    terms = terms_of(problem)
    own_graph = _why_not_shared(problem, census, target, k)
    if own_graph:
        graph = _graph_for(problem, census, target, expected, k, shards)
    else:
        graph = shared_spec(problem, census)
        shards = settings.shards or graph.shards
    row_bytes = census.bytes / census.rows
    refuse_too_many_picks(problem, census, graph, k)
    if terms.rest and terms.rest.largest_k:
        refuse_above(terms.rest.largest_k, k, problem.objective.name)
    if settings.exact or settings.certify:
        refuse_above(int(sizes().picks_bytes / row_bytes), k, "an exact loss")
    pair_share = 1.0
    if shares := problem.constraint.class_shares:
        pair_share = min(1, float(shares.classes.sizes @ (shares.places + 128.0)) / census.rows / k)
    promises_exact = settings.assign or settings.certify or callable(terms.exemplar.metric)
    constraint = problem.constraint
    in_one_step = bool(constraint.black_boxes) or not is_modular(terms.rest)
    # Rounds let partitions learn of each other's picks. They also pace a budget, and meet minimums first.
    is_alone = graph.partitions == 1 and not (in_one_step or constraint.d or constraint.has_minimums)
    swaps = settings.refines and is_modular(terms.rest)
    plan = NearbyPlan(
        rows=census.rows,
        row_bytes=row_bytes,
        k=k,
        shards=shards,
        sample=sample,
        graph=graph,
        own_graph=own_graph,
        kept=problem.kept_count,
        exact=True if promises_exact and settings.exact is None else settings.exact,
        pair_share=pair_share,
        places=expected.places,
        in_one_step=in_one_step,
        pick_rounds=1 if is_alone else len(ROUNDS),
        swap_rounds=swaps * (1 if is_alone else SWAP_ROUNDS),
    )
    if constraint.most and plan.is_exact(constraint.most):
        return replace(plan, graph=replace(graph, scoring_cells=1))
    return plan


def _why_not_shared(problem: Problem, census: Census, target: Census | None, k: int) -> str | None:
    reasons = {
        "the rows to represent are a target's": target is not None,
        "each class has picks of its own": problem.constraint.class_shares is not None,
        "the rows have weights": bool(terms_of(problem).exemplar.row_weights),
        "there are kept rows": problem.kept_count > 0,
        "the constraints rule out some of the rows": problem.selective,
        f"the picks are under {_SHARED_FROM:.0%} of the rows": k < math.floor(_SHARED_FROM * census.rows),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _graph_for(
    problem: Problem, census: Census, target: Census | None, expected: Expected, k: int, shards: int
) -> GraphSpec:
    rows = expected.eligible if problem.selective else census.rows
    queries = (target or census).rows
    picks = k + problem.kept_count
    share = min(1, max(_FEWEST_QUERIES, QUERIES_PER_PICK * picks) / queries)
    fewest, most = _CANDIDATES_PER_PICK
    candidates = k * min(most, max(fewest, sizes().partition_edges / 3 / share / queries))
    if problem.constraint.black_boxes:
        candidates = k * _BLACK_BOX_CANDIDATES_PER_PICK
    if 2 * candidates >= rows:
        candidates = rows
    # A list should hold two candidates that will be picked, or more where candidates are few and so lie far off.
    shortest, longest = _NEIGHBOURS
    wanted = (2 if candidates == rows else 2.5) * candidates / k
    if candidates == rows and (shares := problem.constraint.class_shares):
        wanted *= shares.skew
    neighbours = min(longest, max(shortest, math.ceil(wanted)))
    central_share = _central_share(problem, census, target, picks)
    cells = picks / 2  # so that each holds a pick or two
    if central_share < 1:  # the finer the cells, the better their centres show where picks should lie
        cells = max(picks, min(2 * picks, sizes().cells_per_coarse_centre))
    graph = graph_of_all_rows(problem, census, neighbours)
    graph = replace(
        graph,
        rows=rows,
        queries=queries,
        query_share=share,
        candidates=candidates,
        central_share=central_share,
        node_share=min(1, central_share + share + cells * shards / rows),  # a shard keeps a row of each cell
        most_cells=cells,
        skips_far_cells=True,
        true_costs="none",  # they take a tenth more time and improve no pick, and the picks are scored apart
        symmetric=graph.symmetric and target is None,
    )
    held = candidates + problem.kept_count + CLASS_CANDIDATES * expected.classes * graph.cells
    broadcast = 2 * held < census.rows and held * graph.row_bytes <= sizes().sample_bytes / 2
    return replace(graph, broadcast=broadcast, classes=_class_groups(problem, census, graph.cells))


def _central_share(problem: Problem, census: Census, target: Census | None, picks: int) -> float:
    """The share of each cell's rows, the nearest to its centre, that stay in the graph without being queries.

    Rows far from the centre are seldom good exemplars. All stay if anything but a row's vector can make it a good pick.
    """
    if not favours_central_rows(problem) or census.sparse or target:
        return 1
    share = _CENTRAL_ROWS_PER_PICK * picks / census.rows
    return share if share < 0.5 and terms_of(problem).exemplar.width >= FEW_NUMBERS else 1


def _class_groups(problem: Problem, census: Census, cells: int) -> ClassGroups | None:
    if (shares := problem.constraint.class_shares) is None:
        return None
    rows, picks = class_sizes(shares, census)
    return ClassGroups.of(shares.classes, rows, picks / 2, cells)
