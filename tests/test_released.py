"""What release c08fb93 made public keeps working. released_names.txt only ever grows.

There, `name=` has a default and `*name` is given by keyword alone.
"""

import functools
import importlib
import inspect
import json
import re
from dataclasses import asdict
from pathlib import Path

import apache_beam as beam
import numpy as np
import pytest

from beam_greedi import ExemplarClustering, transforms
from beam_greedi.pipelines.arguments import parse
from beam_greedi.pipelines.options import Options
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
}
DEFAULTS = SETTINGS | {
    "format": "auto",
    "directed": False,
    "normalize": "none",
    "metric": "sqeuclidean",
    "phantom": "far",
    "noise": 1.0,
    "concave": "sqrt",
    "solver": "auto",
    "seed": 0,
    "verbose": False,
}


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


def test_the_released_options_keep_their_names_and_defaults():
    released = json.loads((HERE / "pipelines/format_1/summary.json").read_text())["options"]
    assert len(released) == 34
    assert {name: getattr(Options, name) for name in released} == dict.fromkeys(released) | DEFAULTS
    words = [f"--{name}={value}" for name, value in released.items() if value is not None]
    assert asdict(parse(["select", *words])[1]).items() >= released.items()
    assert asdict(transforms.GreeDi(ExemplarClustering(), 1, **SETTINGS).settings).items() >= SETTINGS.items()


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
