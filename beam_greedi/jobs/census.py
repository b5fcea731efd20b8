"""What a run knows about its input before it plans."""

import bisect
import operator
from dataclasses import dataclass, field, replace

import pyarrow as pa

from beam_greedi.constraints.base import Constraint, Counts
from beam_greedi.constraints.classes import add_counts, counts_in
from beam_greedi.data.extent import Extent, add_surveys
from beam_greedi.data.keys import ids_of, lowest_keys
from beam_greedi.data.matching import Seen, seen_in
from beam_greedi.data.rows import ID, KEY, POSITION, Rows, column, concat, is_list, is_sparse
from beam_greedi.data.weighing import row_bytes
from beam_greedi.errors import InputError
from beam_greedi.jobs.fingerprints import Fingerprints, add_fingerprints, fingerprints_in
from beam_greedi.jobs.scores import ScoreProfile, add_profiles, profiles_in
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.vector import VectorObjective

_SAMPLE_ROWS = 4096
_SAMPLE_BYTES = 4 << 20


@dataclass(frozen=True)
class Census:
    """Counts and statistics of some blocks. They add up to the same, however the input was cut."""

    rows: int = 0  # the usable ones
    skipped: int = 0
    bytes: int = 0  # at 4 bytes a value, so that the plan does not depend on how the values are stored
    sparse: bool = False
    whole_ids: bool = True  # whether every id is a whole number, or spells one
    objective: Objective | None = None  # as resolved on these rows
    survey: tuple[Extent | None, ...] = ()
    stored: int = 0  # bytes as they are stored, which size the memory and nothing else
    sample: Rows | None = None  # a few rows with the columns that the planner reads
    seen: tuple[Seen, ...] = ()  # of the values that the problem names
    counts: Counts | None = field(default_factory=dict)  # of the classes; None in a forecast
    schema: pa.Schema | None = None  # of some block
    kept_ids: Seen | None = None
    scores: dict[str, ScoreProfile] = field(default_factory=dict)  # by column
    sparse_bytes: int = 0  # the part of `bytes` that sparse vectors take
    fingerprints: Fingerprints = field(default_factory=dict)  # only in a run with an index
    id_bytes: int = 0  # of the ids, which are no part of `bytes`
    keyed_by_position: bool = True  # whether every row is known by its position alone

    @classmethod
    def of(
        cls, rows: Rows, objective: Objective, constraint: Constraint, by_position: bool = False
    ) -> "Census":
        sample = None
        if constraint.columns is None or constraint.reads_features or objective.needs_sample:
            sample = _sample_of(rows)
        elif constraint.columns or constraint.black_boxes:
            sample = _sample_of(rows.select([KEY, *sorted(constraint.columns)]))
        return cls(
            rows=len(rows),
            bytes=_nominal_bytes(rows),
            sparse=any(is_sparse(kind) for kind in rows.schema.types) or _reads_sparse_rows(objective),
            whole_ids=_whole(ids_of(rows)),
            objective=objective,
            survey=tuple(objective.survey(rows)),
            stored=rows.nbytes,
            id_bytes=int(row_bytes(rows.select([ID])).sum()) if ID in rows.schema.names else 0,
            keyed_by_position=by_position,
            sample=sample,
            seen=seen_in(rows, (*objective.parts, *constraint.parts)),
            counts=counts_in(rows, constraint),
            schema=rows.schema,
            scores=profiles_in(rows, objective),
            sparse_bytes=sum(_bytes(column(rows, each.name)) for each in rows.schema if is_sparse(each.type)),
        )

    def for_index(self, rows: Rows) -> "Census":
        """With the fingerprints of the rows that it has counted."""
        assert self.objective is not None
        return replace(self, fingerprints=fingerprints_in(rows, self.objective))

    def __add__(self, other: "Census") -> "Census":
        survey = self.survey or other.survey
        if self.objective and other.objective:
            if (ours := _shape(self.objective)) != (theirs := _shape(other.objective)):
                raise InputError(
                    f"the rows disagree on their features: {' and '.join(sorted([ours, theirs]))}"
                )
            survey = tuple(add_surveys(self.survey, other.survey))
        samples = [each.sample for each in (self, other) if each.sample is not None]
        kept_ids = self.kept_ids or other.kept_ids
        if self.kept_ids and other.kept_ids:
            kept_ids = self.kept_ids + other.kept_ids
        return Census(
            rows=self.rows + other.rows,
            skipped=self.skipped + other.skipped,
            bytes=self.bytes + other.bytes,
            sparse=self.sparse or other.sparse,
            whole_ids=self.whole_ids and other.whole_ids,
            objective=self.objective or other.objective,
            survey=survey,
            stored=self.stored + other.stored,
            id_bytes=self.id_bytes + other.id_bytes,
            keyed_by_position=self.keyed_by_position and other.keyed_by_position,
            sample=_sample_of(concat(samples)) if samples else None,
            seen=tuple(map(operator.add, self.seen, other.seen)) or self.seen or other.seen,
            counts=add_counts(self.counts or {}, other.counts or {}),
            schema=max(self.schema, other.schema, key=lambda schema: "" if schema is None else str(schema)),
            kept_ids=kept_ids,
            scores=add_profiles(self.scores, other.scores),
            sparse_bytes=self.sparse_bytes + other.sparse_bytes,
            fingerprints=add_fingerprints(self.fingerprints, other.fingerprints),
        )

    def scaled(self, rows: int) -> "Census":
        """As it would be for so many rows of the same kind, except that the classes are not known."""
        return replace(
            self,
            rows=rows,
            bytes=self.bytes * rows // self.rows,
            stored=self.stored * rows // self.rows,
            sparse_bytes=self.sparse_bytes * rows // self.rows,
            id_bytes=self.id_bytes * rows // self.rows,
            counts=None,
        )


def _sample_of(rows: Rows) -> Rows:
    """The rows of the lowest keys, up to the first that passes the limit of bytes. Any split gives the same."""
    rows = lowest_keys(rows, _SAMPLE_ROWS)
    count = bisect.bisect(range(len(rows)), _SAMPLE_BYTES, key=lambda count: _nominal_bytes(rows[:count]))
    return rows if count == len(rows) else lowest_keys(rows, count)


def _whole(ids: pa.Array) -> bool:
    if ids.type not in (pa.string(), pa.large_string()):
        return bool(pa.types.is_integer(ids.type))
    try:
        return bool(ids.cast(pa.int64()).cast(ids.type).equals(ids))
    except pa.ArrowInvalid:
        return False


def _reads_sparse_rows(objective: Objective) -> bool:
    """Where a black box reads every column, lists of items travel as they are, and no column's type shows this."""
    return any(term.sparse for term in objective.parts if isinstance(term, VectorObjective))


def _shape(objective: Objective) -> str:
    terms = [term for term in objective.parts if isinstance(term, VectorObjective)]
    return "; ".join(
        f"{term.width} {'sparse ' * term.sparse}numbers in {', '.join(term.names)}" for term in terms
    )


def _nominal_bytes(rows: Rows) -> int:
    names = [name for name in rows.schema.names if name not in (ID, KEY, POSITION)]
    return 16 * len(rows) + sum(_bytes(column(rows, name)) for name in names)


def _bytes(array: pa.Array, nested: bool = False) -> int:
    if is_list(array.type):
        return _bytes(array.flatten(), nested=True)
    if isinstance(array.type, pa.StructType):
        return sum(_bytes(field, nested) for field in array.flatten())
    if array.type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()) and not nested:
        import pyarrow.compute as pc

        return int(pc.sum(pc.max_element_wise(pc.binary_length(array), 4)).as_py() or 0)
    return 4 * len(array)
