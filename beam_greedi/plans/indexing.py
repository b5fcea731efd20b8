"""Deciding, while a job is planned, whether its graph is loaded from the index, saved there, or neither."""

import logging
import zlib
from dataclasses import replace
from typing import TypeVar

from beam_greedi.graph.saved.catalogue import find
from beam_greedi.graph.saved.folder import Recipe, SavedGraph
from beam_greedi.graph.saved.neighbour_index import NeighbourIndex
from beam_greedi.graph.saved.use import IndexUse, Status
from beam_greedi.jobs.fingerprints import vectors_of
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.plan import Plan
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.plans.on_graph import GraphPlan

# To be raised by any change that gives another graph for the same recipe. Graphs that were saved before it are then
# built again, so that the picks stay the same with an index and without one.
REVISION = 4

PlanType = TypeVar("PlanType", bound=Plan)


def with_index(job: Job[PlanType]) -> Job[PlanType]:
    """The job with its graph's `storage`, and with what the summary will say about the index."""
    index, plan = job.settings.index, job.plan
    if index is None:
        return job
    if reason := why_not_saved(plan):
        return _noted(job, "unused", reason)
    if not job.census.fingerprints:  # a forecast has not read the rows
        return job
    assert isinstance(plan, GraphPlan)
    files = (index if isinstance(index, NeighbourIndex) else NeighbourIndex(index)).files
    storage, reason = find(files, _recipe(job, plan))
    is_saved = isinstance(storage, SavedGraph)
    if not is_saved and not files.is_writable():
        return _noted(job, "unused", ", and ".join(filter(None, [reason, "the folder cannot be written to"])))
    job = replace(job, plan=replace(plan, graph=replace(plan.graph, storage=storage)))
    return _noted(job, "used" if is_saved else "built", reason)


def _noted(job: Job[PlanType], status: Status, reason: str | None) -> Job[PlanType]:
    use = IndexUse(job.plan.graph.name if isinstance(job.plan, GraphPlan) else None, status, reason)
    logging.getLogger("beam_greedi").info(use.sentence())
    return replace(job, index=(use,))


def why_not_saved(plan: Plan) -> str | None:
    """None if other runs could use this plan's graph."""
    if isinstance(plan, GraphPlan) and plan.own_graph:
        return f"this run needs a graph of its own, since {plan.own_graph}"
    if not isinstance(plan, GraphPlan) or plan.graph.name is None:
        return f"this run's plan, {plan.name}, builds no neighbour graph"
    if callable(_space_of(plan).metric):
        return "a later run could not tell whether your own metric has changed"
    return None


def _space_of(plan: GraphPlan) -> ExemplarClustering:
    assert isinstance(plan.graph.space, ExemplarClustering)
    return plan.graph.space


def _recipe(job: Job[PlanType], plan: GraphPlan) -> Recipe:
    graph, space = plan.graph, _space_of(plan)
    assert graph.name is not None
    spec = {
        "revision": REVISION,
        "neighbours": graph.neighbours,
        "quantized": graph.quantized,
        "true_costs": graph.true_costs,
        "cells": graph.cells,
        "probes": graph.probes,
        "fewest_probes": graph.fewest_probes,
        "shards": plan.shards,
        "row_bytes": graph.row_bytes,
        "region_rows": graph.region_rows,
        "edge_regions": graph.edge_regions,
        "sample_rows": graph.sample_rows,
        "phantom": space.phantom,
        "precise": space.precise,
        # Weights, a target or kept rows can change how the same rows are standardized.
        "scaling": space.scaling and zlib.crc32(b"".join(part.tobytes() for part in space.scaling)),
    }
    fingerprint = str(job.census.fingerprints[vectors_of(space)])
    return Recipe(
        graph.name, graph.rows, fingerprint, str(space.metric), space.normalize, job.problem.seed, spec
    )
