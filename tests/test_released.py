"""What the releases c08fb93 and 07c3220 made public keeps working. released_names.txt only ever grows.

There, `name=` has a default and `*name` is given by keyword alone.
"""

import functools
import importlib
import inspect
import json
import re
from pathlib import Path

import apache_beam as beam
import numpy as np
import pytest

from beam_greedi import ExemplarClustering, Objective, Oracle, Solver, maximize, transforms
from beam_greedi.pipelines import SubsetSelector
from beam_greedi.pipelines.cli import main
from beam_greedi.transforms.formats import describe
from tests.running import collect

HERE = Path(__file__).parent
SETTINGS = {
    "id_column": None,
    "plan": "auto",
    "shards": None,
    "alpha": 1.0,
    "evaluation": "local",
    "bad_rows": "fail",
    "refine": None,
    "certify": None,
    "assign": False,
    "exact": None,
    "memory": None,
}
DEFAULTS = SETTINGS | {
    "format": "auto",
    "directed": False,
    "normalize": "none",
    "metric": "sqeuclidean",
    "phantom": "far",
    "noise": 1.0,
    "concave": "sqrt",
    "coverage": 1.0,
    "redundancy": 0.5,
    "neighbours": 10,
    "solver": "auto",
    "seed": 0,
    "verbose": False,
}
# A summary lists every option of the release that wrote it.
OPTION_COUNTS = {"format_1": 34, "format_1_07c3220/whole": 47}
LINE = np.array([[place, 0.0] for place in (0, 1, 2, 50, 51, 52)])


@pytest.mark.parametrize("line", (HERE / "released_names.txt").read_text().splitlines())
def test_a_released_name_takes_its_released_arguments(line):
    module, path, listed = re.fullmatch(r"(.*):([^(]*)(?:\((.*)\))?", line).groups()
    found = functools.reduce(getattr, path.split("."), importlib.import_module(module))
    if listed is None:
        return
    signature, released = inspect.signature(found), listed.replace(",", " ").split()
    in_order = [name.strip("=") for name in released if not name.startswith("*")]
    assert list(signature.parameters)[: len(in_order)] == in_order
    signature.bind(*in_order)
    signature.bind(**{name.strip("*="): None for name in released})
    signature.bind(**{name.strip("*"): None for name in released if not name.endswith("=")})


def stored_summary(folder):
    return json.loads((HERE / "pipelines" / folder / "summary.json").read_text())


def test_the_released_options_keep_their_names_and_defaults(tmp_path, capsys):
    np.save(tmp_path / "line.npy", LINE)
    given = {"input": str(tmp_path / "line.npy"), "output": str(tmp_path / "out"), "k": "2"}
    assert main(["select", *(f"--{name}={value}" for name, value in given.items())]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    with pytest.raises(SystemExit):
        main(["select", "--help"])
    flags = re.findall(r"^ +--([a-z-]+)", capsys.readouterr().out, re.MULTILINE)

    for folder, count in OPTION_COUNTS.items():
        released = stored_summary(folder)
        names = released["options"].keys()
        assert len(names) == count
        assert {name.replace("_", "-") for name in names} <= set(flags)
        assert summary["options"].items() >= (dict.fromkeys(names) | DEFAULTS | given).items()
        assert summary.keys() >= released.keys()


def test_the_released_defaults_can_be_spelt_out(tmp_path):
    np.save(tmp_path / "line.npy", LINE)
    words = [f"--{name}={value}" for name, value in DEFAULTS.items() if value is not None]
    assert main(["plan", f"--input={tmp_path / 'line.npy'}", "--k=2", *words]) == 0


def test_the_released_keywords_keep_their_defaults():
    shared = {"solver": "auto", "seed": 0, "exact": None}
    of_maximize = {name: each.default for name, each in inspect.signature(maximize).parameters.items()}
    assert of_maximize.items() >= (shared | {"target": None, "refine": False, "plan": None}).items()
    unset = ("objective", "constraint", "memory", "per", "at_least", "min_distance", "radius", "until")
    of_selector = shared | dict.fromkeys(unset) | {"k": 10, "refine": True, "engine": "auto"}
    assert SubsetSelector().get_params().items() >= of_selector.items()


def test_a_fitted_selector_has_its_released_attributes():
    selector = SubsetSelector(2).fit(LINE)
    assert sorted(selector.ranking_) == [1, 4]
    assert selector.ranking_[selector.labels_].tolist() == [1, 1, 1, 4, 4, 4]
    assert selector.value_ == pytest.approx(selector.gains_.sum())
    assert selector.loss_ == pytest.approx(4 / 6)
    assert (selector.exact_, selector.stop_reason_) == (True, "k reached")


def test_an_objective_and_a_solver_written_for_the_released_protocols_run():
    class CappedOracle(Oracle):
        def __init__(self, quality):
            self.quality = quality
            super().__init__(len(quality))

        def _clear(self):
            self.room = 3.0

        def _gains(self, indices):
            return np.minimum(self.quality[indices], self.room)

        def _add(self, index):
            gain = min(self.quality[index], self.room)
            self.room -= gain
            return gain

    class CappedQuality(Objective):
        monotone = True
        columns = ("quality",)

        def bind(self, candidates, evaluation=None):
            return CappedOracle(candidates["quality"].to_numpy())

    class FirstFit(Solver):
        def solve(self, instance):
            state = instance.oracle.holding()
            for row in instance.random.permutation(state.size):
                if instance.limits.fits(state.picks, row):
                    state.add(row)
            return state

    solution = maximize([{"quality": 2.0}] * 5, CappedQuality(), 3, solver=FirstFit())
    assert solution.gains.tolist() == [2, 1, 0]


def test_the_transform_takes_its_released_keywords_and_gives_its_released_details(tmp_path):
    np.save(tmp_path / "line.npy", LINE)

    def build(pipeline):
        rows = pipeline | transforms.ReadRows(describe(str(tmp_path / "line.npy")))
        greedi = transforms.GreeDi(ExemplarClustering(), 2, **SETTINGS | {"assign": True})
        details = rows | greedi.with_details()
        assert details.keys() >= {"selection", "skipped", "assignments", "shards", "job"}
        selection = details["selection"] | "Name the selection" >> beam.Map(lambda p: ("selection", p))
        assignments = details["assignments"] | "Name the assignments" >> beam.Map(lambda p: ("assigned", p))
        return (selection, assignments) | beam.Flatten()

    opened = {name: parcel.open() for name, parcel in collect(build)}
    selection = opened["selection"]
    assert sorted(selection.table["id"].to_pylist()) == [1, 4]
    assert selection.ranking["rank"].to_pylist() == [1, 2]
    assert selection.summary["loss"] == pytest.approx(4 / 6)
    _, assigned = opened["assigned"]
    assert assigned.sort_by("id")["exemplar"].to_pylist() == [1, 1, 1, 4, 4, 4]


def test_the_composites_recombine_into_the_whole(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=(300, 3)))

    def build(pipeline):
        rows = pipeline | transforms.ReadRows(describe(str(tmp_path / "a.npy")))
        details = rows | transforms.GreeDi(ExemplarClustering(), 5, shards=3).with_details()
        job, shards = details["job"], details["shards"]
        sample = shards | transforms.TakeSample(job, lambda job: (job.plan.sample, job.evaluation_rows))
        merged = shards | transforms.SolveShards(job, sample) | transforms.MergeSolutions(job, sample)
        best = merged | transforms.KeepBest(job, shards) | transforms.Refine(job, shards, sample, rounds=1)
        again = rows | transforms.ToSources() | transforms.FetchPicks(job, standing=best)
        return (details["selection"], again) | beam.Flatten()

    whole, recombined = (parcel.open() for parcel in collect(build))
    assert len(whole.table) == 5
    chance = {"random_loss_estimate": None}  # which takes a composite of its own
    assert (whole.table, whole.summary | chance) == (
        recombined.table,
        recombined.summary | chance,
    )
