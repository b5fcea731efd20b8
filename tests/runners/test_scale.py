"""What must not grow with the shards, the bundles or the files."""

import io
import tracemalloc
from collections import Counter

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_greedi.data.sums import Sum
from beam_greedi.io import storage
from beam_greedi.passes.score import ShardScores, _Scores
from beam_greedi.pipelines import runners
from beam_greedi.pipelines.cli import main
from beam_greedi.transforms.engine import steps
from beam_greedi.transforms.engine.parcel import Parcel
from beam_greedi.transforms.engine.steps import Step
from beam_greedi.transforms.engine.store import Store
from tests.runners.cases import CASES, result
from tests.thorough import thorough_except

pytestmark = pytest.mark.slow

SEEN = Counter()


def scores(count, k=30_000):
    for _ in range(count):
        yield ShardScores(1, [_Scores(Sum.of(np.ones(k)), Sum.of(1), np.ones(k, np.int64), True)], {})


def through_a_step(count):
    totals, step = [], Step(lambda group: totals.extend(group[1]) or (), adding=True).fn
    step.start_bundle()
    with Store().writer() as write:
        records = (record for part in scores(count) for record in write(part))
        assert not [*step.process((0, records)), *step.finish_bundle()]
    return totals[0]


def through_the_combiner(count):
    combiner = beam.CombineFn.from_callable(steps._add_up)

    class Accumulators:
        def __iter__(self):
            return ([Parcel(part)] for part in scores(count))

    return combiner.extract_output(combiner.merge_accumulators(Accumulators())).open()


@pytest.mark.parametrize("add", [through_a_step, through_the_combiner])
def test_adding_up_shards_takes_no_more_memory_for_more_of_them(add):
    peaks = []
    for count in (40, 200):
        tracemalloc.start()
        total = add(count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert total.count == count and set(total.scores[0].gains.total) == {count}
    assert peaks[1] < 1.2 * peaks[0]


class Counted(Parcel):
    """Counts how often a worker decodes it."""

    def __reduce__(self):
        return _decoded, ()


def _decoded():
    SEEN["decoded"] += 1
    return Counted(5)


def _note(_, value):
    SEEN["used"] += value == 5
    return ()


def test_a_side_input_is_fetched_once_for_all_bundles():
    SEEN.clear()
    options = PipelineOptions(["--experiments=state_cache_size=0"])
    with beam.Pipeline(FnApiRunner(bundle_repeat=9), options) as pipeline:
        side = pipeline | "One" >> beam.Impulse() | "Side" >> beam.Map(lambda _: Counted(5))
        pipeline | "Other" >> beam.Impulse() | Step(_note, side)
    assert SEEN["used"] == 10 and SEEN["decoded"] <= 2  # the runner itself decodes it once


@pytest.mark.parametrize(
    "name",
    thorough_except(
        ["exemplar", "large-k", "cut", "check-labels", "text", "near-copies", "sites"], "near-copies", "sites"
    ),
)
def test_values_in_a_shared_folder_change_nothing(name, inputs, monkeypatch, resize):

    assert main(["select", *CASES[name].split(), "--output=plain"]) == 0
    written, write = [], storage.write_bytes
    monkeypatch.setattr(
        storage, "write_bytes", lambda path, *parts: (written.append(path), write(path, *parts))
    )
    resize(shared_value_bytes=300, one_level_groups=2, embedded_bytes=40_000)
    for module in "runners", "select":
        monkeypatch.setattr(f"beam_greedi.pipelines.{module}.uses_shared_folder", lambda options: True)
    assert main(["select", *CASES[name].split(), "--output=shared"]) == 0
    assert sum("/.scratch-" in path for path in written) > 10
    assert result("shared") == result("plain")


@pytest.mark.parametrize(
    "name", thorough_except(["large-k", "near-copies", "distribution", "sites"], "sites")
)
def test_a_chain_that_carries_its_side_inputs_changes_nothing(name, inputs, monkeypatch):
    """As on Flink without a shared folder."""
    assert main(["select", *CASES[name].split(), "--output=plain"]) == 0
    asked = []
    monkeypatch.setattr("beam_greedi.pipelines.runners.spills", lambda options: False)
    monkeypatch.setattr(
        "beam_greedi.transforms.engine.chain.may_be_flink", lambda pipeline: not asked.append(1)
    )
    assert main(["select", *CASES[name].split(), "--output=chained"]) == 0
    assert asked and result("chained") == result("plain")


def test_very_many_skipped_rows_are_listed_in_parts(inputs, resize, capsys):
    points = np.random.default_rng(0).random((300, 2))
    points[::3] = np.nan
    np.save("holes.npy", points)
    words = ["select", "--input=holes.npy", "--k=3", "--output=picks", "--bad-rows=skip"]
    assert main(words) == 0
    whole = (inputs / "picks/skipped.csv").read_text().splitlines()
    resize(skipped_in_one_file=80)
    assert main(words) == 0
    parts = [path.read_text().splitlines() for path in sorted((inputs / "picks/skipped-rows").iterdir())]
    assert [line for part in parts for line in part[1:]] == whole[1:] and max(map(len, parts)) <= 21
    assert (
        "the folder skipped-rows" in capsys.readouterr().out and not (inputs / "picks/skipped.csv").exists()
    )


def test_the_launch_lists_the_input_once(inputs, monkeypatch):
    listed, match = [], storage.match
    monkeypatch.setattr(storage, "match", lambda pattern: (listed.append(pattern), match(pattern))[1])
    monkeypatch.setattr(runners, "only_builds", lambda options: True)
    monkeypatch.setattr("beam_greedi.pipelines.select.only_builds", lambda options: True)
    monkeypatch.setattr(beam.Pipeline, "run", lambda *_, **__: None)
    assert main(["select", "--input=points", "--k=3", "--output=picks"]) == 0
    assert [pattern for pattern in listed if pattern.endswith("points")] == [f"{inputs}/points"]


@pytest.mark.parametrize("stage", ["Sharding", "Scoring"])
def test_an_input_that_is_replaced_during_the_run(stage, root, monkeypatch, capsys):
    def save(seed):
        np.save(data := io.BytesIO(), np.random.default_rng(seed).random((200, 3)))
        storage.write_bytes(f"{root}/in/{'ab'[seed % 2]}.npy", data.getvalue())

    save(0), save(1)
    module = "transforms.sharding" if stage == "Sharding" else "passes.score"
    monkeypatch.setattr(f"beam_greedi.{module}.advance", lambda *_: save(3))
    assert main(["select", f"--input={root}/in", "--k=1", f"--output={root}/picks"]) == 2
    assert "b.npy was changed, replaced or removed during the run" in capsys.readouterr().err
    assert storage.list_folder(f"{root}/picks") == []
