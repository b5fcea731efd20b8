"""The order of this plan's steps."""

from beam_greedi.data.flow import Flow
from beam_greedi.data.rows import Shard
from beam_greedi.graph.cells import build_index
from beam_greedi.jobs.job import Job
from beam_greedi.passes.ranking import fetch_vectors
from beam_greedi.passes.state import Outcome
from beam_greedi.passes.tally import tally
from beam_greedi.plans.close import choosing, pairs, screening, settling
from beam_greedi.plans.close.choosing import Choice
from beam_greedi.plans.close.plan import ClosePlan
from beam_greedi.plans.on_graph import Inputs


def solve(shards: Flow[Shard], inputs: Inputs) -> Outcome:
    job, sample = inputs.job, inputs.sample
    index = shards.apply("Cut space into cells", build_index, inputs.spec(), sample)

    first_rows = shards.send("Take the first rows", screening.first_rows, job).group("Collect first rows")
    leaders = first_rows.map("Choose pivots", screening.leaders_of, job)
    screened = shards.fork(
        "Meet the pivots", screening.screen, job, index, leaders, outputs=("known",), keyed=("known",)
    )
    rows = screened["main"]

    queries = sample.map("Choose test queries", pairs.queries_of, job, index, leaders)
    needed = rows.map("Meet the test queries", pairs.probes_needed, job, queries).add_up("Count probes")
    reach = index.map("Choose probes", pairs.reach_of, job, needed.or_none())
    counts = rows.map("Count queries", pairs.count_visitors, index, reach).add_up("Add up counts")
    found = rows.deal(
        "Search each region", pairs.route, pairs.search_lane, job, index, reach, counts, keyed=("main",)
    )

    # Beam's local engine would never start a flatten whose input is read again later, so a shuffle comes between.
    known = screened["known"].group("Hold").send("Pass on", pairs.ungrouped)
    by_shard = found["main"].flatten("Rows and pairs", known).group("Shuffle by shard")
    choice = (
        by_shard.send("Trim", pairs.trimmed, job).group("Collect").map("Choose", choosing.choose, job, reach)
    )
    choice = shards.apply("Settle the rest", _settle, job, choice)

    ranking = choice.map("Rank", settling.rank, job)
    first = shards.apply("Fetch first picks", fetch_vectors, job, ranking)
    served = choice.map("Assign rows", settling.served, job, ranking)
    return served.apply("Tally", tally, shards, job, ranking, first)


def _settle(shards: Flow[Shard], job: Flow[Job[ClosePlan]], choice: Flow[Choice]) -> Flow[Choice]:
    waiting = choice.map("Find undecided rows", settling.waiting_in)
    sent = shards.send("Send them", settling.send_undecided, waiting).group("Collect them")
    undecided = sent.map("Order them", settling.gather_undecided, job)
    nearest = shards.map("Meet the picks", settling.nearest_picks, job, waiting, undecided).add_up(
        "Take the nearest"
    )
    return choice.map("Settle", settling.settle, job, undecided.or_none(), nearest.or_none())
