"""The sizes of the neighbour graph and of the parts that it is cut into."""

import math
from dataclasses import dataclass

from beam_greedi.jobs.plan import COMPILER_BYTES, STEP_BYTES, Plan
from beam_greedi.objectives.base import Objective, WeightedSum
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.graph_cut import split_cut
from beam_greedi.objectives.vector import VectorObjective
from beam_greedi.problem import Problem
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Guarantee

ROUNDS = (0.15, 0.4, 0.7, 0.9, 1.0)  # the share of the picks that is made by the end of each
SWAP_ROUNDS = 2
SKETCH_WIDTH = 512  # sparse rows find their cells by so many sums of their features

PROBES = 8
NEIGHBOURS = 32
CANDIDATES_A_PICK = 12, 32  # the more where the edges stay few
CLASS_CANDIDATES = 4  # of a cell, for each value of a quota's column
ROWS_A_PICK = 256  # where there are more, a weighted sample of them is served
FEWEST_SERVED = 1 << 16  # in that sample

# Work is counted in the multiplications that a matrix product makes in the same time.
_VISIT_WORK = 5e4  # of taking a row to a cell
EXACT_WORK = 5e11  # the most for comparing every row with every pick, unless there are only
EXACT_PICKS = 8192


@dataclass(frozen=True, kw_only=True)
class NearbyPlan(Plan):
    name = "nearby"

    width: int  # of the points that k-means sees
    pair_work: float  # of one cost
    served: int  # the rows to represent: the input's or a target's
    kept: int = 0
    choice_bytes: float = 64  # of a row's columns that choosing reads
    classes: int = 0  # about how many values the quotas' columns have
    thin: bool = True  # whether a few candidates a pick will do
    pairs: float = 1  # the share of all pairs of a row and a pick that an exact score compares
    swaps: bool = True
    all_alike: bool = False  # whether copies, kept rows and barred ones list and are listed as any other
    exact: bool | None = None  # None leaves it to the cost

    @property
    def cells(self) -> int:
        """Each should hold a pick or two, and every worker holds all their centres."""
        most = min((self.k + self.kept) / 2, sizes().sample_bytes / 4 / self.width)
        return max(1, math.ceil(min(self.rows / sizes().cell_rows, most)))

    @property
    def candidates(self) -> float:
        """About how many rows can be picked."""
        fewest, most = CANDIDATES_A_PICK
        each = min(most, max(fewest, 2 * sizes().partition_edges / 3 / self.share / self.served))
        return each * self.k if self.thin and 2 * each * self.k < self.rows else self.rows

    @property
    def gathers(self) -> bool:
        """Whether the candidates are so few that every worker gets them all, and no row has to visit them."""
        held = self.candidates + self.kept + CLASS_CANDIDATES * self.classes * self.cells
        return 2 * held < self.rows and held * self.row_bytes <= sizes().sample_bytes / 2

    @property
    def neighbours(self) -> int:
        """A row lists enough candidates for some to be picked: more where those are few, and so lie far off."""
        picks = 2 if self.candidates == self.rows else 3
        return min(128, max(NEIGHBOURS, math.ceil(picks * self.candidates / self.k)))

    @property
    def probes(self) -> int:
        """The most cells that a row visits. They cost less where candidates are few, and those lie farther off."""
        each = self.served * self.share * (_VISIT_WORK + self.pair_work * self.candidates / self.cells)
        return min(
            self.cells,
            int(
                min(32, max(PROBES * math.sqrt(self.rows / self.candidates), sizes().free_search_work / each))
            ),
        )

    @property
    def fewest_probes(self) -> int:
        return min(self.probes, max(2, math.ceil(3 * self.neighbours * self.cells / self.candidates)))

    @property
    def share(self) -> float:
        """Of the rows to represent, which get lists."""
        return min(1, max(FEWEST_SERVED, ROWS_A_PICK * (self.k + self.kept)) / self.served)

    @property
    def held_rows(self) -> float:
        """The most of the input or of a target that should be at home in one region."""
        return min(sizes().shard_bytes / self.row_bytes, sizes().region_rows)

    @property
    def region_rows(self) -> int:
        return math.ceil(self.held_rows / max(1, self.share * self.served / self.rows))

    @property
    def group_regions(self) -> int:
        """How many regions make a group, whose edges one step holds."""
        edges = self.neighbours * self.share * self.served / self.rows
        rows = min(sizes().partition_edges / edges, sizes().shard_bytes / self.choice_bytes)
        return max(1, round(rows / self.region_rows))

    @property
    def leaves(self) -> int:
        return math.ceil(self.rows / self.region_rows / self.group_regions)

    @property
    def rounds(self) -> int:
        return len(ROUNDS) + SWAP_ROUNDS * self.swaps

    def is_exact(self, picks: int) -> bool:
        if self.exact is not None:
            return self.exact and picks * self.row_bytes <= sizes().picks_bytes
        held = picks + self.kept
        cheap = held <= EXACT_PICKS or self.served * held * self.pairs * self.pair_work <= EXACT_WORK
        return cheap and picks * self.row_bytes <= sizes().picks_bytes

    @property
    def file_bytes(self) -> float:
        """The most of picks that one step writes as one file. More come in parts."""
        return sizes().picks_bytes

    def part_rows(self, picks: int) -> int:
        whole = picks * self.row_bytes <= self.file_bytes
        return max(1, picks if whole else int(sizes().picks_bytes / 8 / self.row_bytes))

    def footprint(self, problem: Problem, stored: float) -> Footprint:
        listed, regions = self.share * self.served, math.ceil(self.rows / self.region_rows)
        further = max(0, min(regions / 2, 0.4 * self.probes) - 1)  # regions that a row visits, roughly
        scored = 0 if self.is_exact(self.k) else self.rows + min(further, 2) * self.served
        further = 0 if self.gathers else further
        moving = max(self.rows + (further or 1) * listed, scored)
        edges = listed * (self.neighbours + 6) * 8
        region = min(self.rows, self.region_rows) * (2 * stored + self.row_bytes) + sizes().shard_bytes
        locate = (self.rows + moving) / self.shards * stored
        open_ended = self.k == self.rows  # and so it may just fit one file
        picks = (
            3
            * stored
            * (min(self.k, self.file_bytes / self.row_bytes) if open_ended else self.part_rows(self.k))
        )
        step = max(region, locate, 3 * edges / self.leaves, picks) + 2 * self.k * self.choice_bytes
        rows = (self.rows + moving) * stored + (1 + further) * edges
        twice = moving * stored / rows if regions > sizes().one_level_groups else 0.05
        return Footprint(STEP_BYTES + COMPILER_BYTES + step, 0, rows, on_disk=1 + twice)

    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> Guarantee | str:
        return "each row is compared with its neighbours alone"

    def solver_name(self, problem: Problem) -> str:
        return "lazy-greedy"


@dataclass(frozen=True)
class Terms:
    """An objective as its exemplar term, which the graph stands for, and the rest."""

    exemplar: ExemplarClustering
    weight: float
    rest: Objective | None

    @classmethod
    def of(cls, objective: Objective) -> "Terms | None":
        """None unless exactly one term represents rows, and that by a metric between vectors."""
        if not objective.submodular:
            return None
        whole = WeightedSum.of(objective)
        pairs = list(zip(whole.terms, whole.weights, strict=True))
        (exemplar, weight), *more = [pair for pair in pairs if pair[0].decomposable] or pairs
        if more or not weight or not isinstance(exemplar, ExemplarClustering):
            return None
        if exemplar.metric == "precomputed":
            return None
        rest = [pair for pair in pairs if not pair[0].decomposable]
        return cls(exemplar, weight, WeightedSum(*map(tuple, zip(*rest, strict=True))) if rest else None)


def terms_of(problem: Problem) -> Terms:
    """A graph cut finds its neighbours as exemplars do."""
    cut, rest = split_cut(problem.objective)
    terms = Terms(cut.space, 1.0, rest) if cut else Terms.of(problem.objective)
    assert terms is not None
    return terms


def choice_columns(problem: Problem) -> set[str] | None:
    """What the constraints and the further terms read. None where that may be the vectors."""
    rest = terms_of(problem).rest
    needed = [problem.constraint.columns, () if rest is None else rest.columns]
    if (
        None in needed
        or problem.constraint.reads_features
        or (rest and any(isinstance(term, VectorObjective) for term in rest.parts))
    ):
        return None
    return {name for names in needed for name in names or ()}
