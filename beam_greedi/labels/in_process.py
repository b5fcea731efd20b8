"""The check in this process, without Beam. It drops the rows that a pipeline drops."""

from typing import NamedTuple

import numpy as np

from beam_greedi.data.flow import ListFlow
from beam_greedi.data.keys import lowest_keys
from beam_greedi.data.rows import Ints, Rows, concat, take
from beam_greedi.graph.saved.use import IndexUse
from beam_greedi.jobs.checking import keyed
from beam_greedi.jobs.settings import Settings
from beam_greedi.labels.check import check
from beam_greedi.labels.plan import plan_check, with_labels, with_shares_of
from beam_greedi.plans.in_process import sharded
from beam_greedi.problem import Problem


class Result(NamedTuple):
    problem: Problem  # for the rows that pass
    dropped: Rows
    warnings: list[str]
    index_uses: tuple[IndexUse, ...]


def run(problem: Problem, settings: Settings, rows: Rows, kept: Ints) -> Result:
    rows, census = keyed(rows, np.arange(len(rows)), with_labels(problem, settings))
    indexed = settings.index is not None
    job = plan_check(
        problem, settings, census.for_index(rows) if indexed else census, take(rows, kept) or None
    )
    sample = ListFlow([lowest_keys(rows, job.plan.input_sample)])
    _, dropped, outcome = check(sharded(rows, job.plan), ListFlow([job]), sample, problem, indexed)
    assert isinstance(dropped, ListFlow) and isinstance(outcome, ListFlow)
    described = outcome.values[0].described(job.plan.classes)
    listing = concat(part for _, part in dropped.values).sort_by("id")
    return Result(with_shares_of(problem, census), listing, described.warnings, job.index)
