"""Fixtures for every test."""

import functools
import gc
import os
from pathlib import Path

import pytest

from tests.emulator import bucket, emulator, proxy
from tests.s3 import s3, s3_server

__all__ = ["bucket", "emulator", "proxy", "s3", "s3_server"]


@pytest.fixture(scope="session", autouse=True)
def quick_pipelines():
    """Beam inspects the same methods and builds the same option parsers thousands of times in each pipeline.

    Tests that start a process of their own still run it as it is.
    """
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.transforms import core

    known, inspect = {}, core.get_function_args_defaults

    def remembered(method):
        if (function := getattr(method, "__func__", None)) is None:
            return inspect(method)
        if function not in known:
            known[function] = inspect(method)
        return tuple(map(list, known[function]))

    gc.set_threshold(200_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(core, "get_function_args_defaults", remembered)
        patch.setattr(PipelineOptions, "view_as", functools.lru_cache(64)(PipelineOptions.view_as))
        yield


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets. Tests that need it skip where it is absent."""
    folder = Path(os.environ.get("GREEDI_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set GREEDI_DATA to their folder")
    return folder


@pytest.fixture(params=["local", "bucket", "s3"])
def root(request, tmp_path):
    """An empty folder: on disk, on Cloud Storage and on S3."""
    return str(tmp_path) if request.param == "local" else request.getfixturevalue(request.param)


@pytest.fixture
def small_workers(monkeypatch):
    """Makes a few thousand rows as large to the neighbour graph as millions are: in cells, regions and groups."""
    from beam_greedi.plans.nearby import cells, lanes, plan

    for name, size in {"CELL_ROWS": 64, "REGION_ROWS": 500, "GROUP_EDGES": 30_000, "_SMALL_WORK": 0}.items():
        monkeypatch.setattr(plan, name, size)
    monkeypatch.setattr(cells, "CELLS_A_COARSE", 24)
    monkeypatch.setattr(cells, "CELLS_A_BRANCH", 3)
    monkeypatch.setattr(plan, "FIRST_PICKS", 16)
    monkeypatch.setattr(lanes, "SCORING_LOAD", 1)
    monkeypatch.setattr(lanes, "SEARCH_LOAD", 2)


@pytest.fixture
def tiny_pieces(monkeypatch):
    """Splits an input of a few kilobytes as one of gigabytes is split."""
    from beam_greedi import ragged
    from beam_greedi.io.formats import limits

    monkeypatch.setattr(ragged, "RUN", 16)
    for name, size in {"PIECE": 600, "TEXT": 97, "BLOCK": 400, "HEAD": 2000, "SPAN": 7000}.items():
        monkeypatch.setattr(limits, f"{name}_BYTES", size)
