"""Rows that do not fit the memory wait in scratch files, which changes no pick and leaves nothing behind."""

import os
import pickle
import re
import shutil
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from beam_greedi.io import scratch
from beam_greedi.pipelines import SubsetSelector
from beam_greedi.runtime import memory
from beam_greedi.runtime.memory import Footprint
from beam_greedi.transforms.engine.local_store import LocalStore
from tests.pipelines.test_terminal import hollow_matrix, posix
from tests.runners.cases import CASES, result, words_of, write_inputs
from tests.thorough import thorough_except

CAPPED = "--memory 2GB --temp_location scratch"
NO_ROOM = "--memory 410MB --temp_location scratch"  # all of which the libraries and one step take


@pytest.fixture
def on_disk(monkeypatch, resize):
    """Lets even the smallest values go to disk, and gives those that did."""
    saved, save = [], scratch.Scratch.save
    resize(spill_value_bytes=1, spill_array_bytes=1)
    monkeypatch.setattr(scratch.Scratch, "save", lambda self, value: saved.append(value) or save(self, value))
    return saved


@pytest.mark.parametrize(
    "name", thorough_except(CASES, "exemplar", "dedup", "distribution", "target", "text", "cut")
)
@pytest.mark.slow
def test_a_run_on_disk_gives_the_result_of_one_in_memory(name, greedi, tmp_path, request, resize):
    write_inputs(tmp_path)
    line = " ".join(words_of(CASES[name]))
    assert greedi(f"{line} --output roomy").status == 0
    saved = request.getfixturevalue("on_disk")
    resize(one_level_groups=1)
    larger_step = name in ("sites", "distribution")
    run = greedi(f"{line} --output tight {NO_ROOM.replace('410', '420') if larger_step else NO_ROOM}")
    assert run.status == 0, run.err
    assert result("tight") == result("roomy")
    assert saved and os.listdir("scratch") == []


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float16", "uint8"])
def test_narrow_numbers_stay_narrow_even_at_unit_length(dtype, select, on_disk):
    matrix = np.random.default_rng(0).integers(200, size=(500, 8))
    np.save("wide.npy", matrix.astype(np.float32))
    np.save("narrow.npy", matrix.astype(dtype))
    found = select(f"narrow.npy --k 5 --shards 3 --normalize unit {NO_ROOM}").picks
    kinds = {kind for value in on_disk if isinstance(value, pa.Table) for kind in value.schema.types}
    assert {kind.value_type for kind in kinds if pa.types.is_fixed_size_list(kind)} == {
        pa.from_numpy_dtype(dtype)
    }
    assert found == select("wide.npy --k 5 --shards 3 --normalize unit").picks


@posix
@pytest.mark.parametrize("ending", ["1 / 0", "os.kill(os.getpid(), signal.SIGTERM)"], ids=["error", "signal"])
def test_a_run_that_is_cut_short_removes_its_scratch_files(ending, greedi, products, on_disk):
    name = f"ends_{len(ending)}"
    Path(f"{name}.py").write_text(
        f"import os, signal\ndef test(rows):\n    return len(rows) < 2 or not os.listdir('scratch') or {ending}\n"
    )
    run = greedi(f"select --input products.parquet --output out --k 3 --constraint {name}:test {NO_ROOM}")
    assert run.status in (1, 2) and os.listdir("scratch") == []


@posix
@pytest.mark.slow
def test_a_full_scratch_folder_is_named_and_leaves_the_earlier_result(select):
    np.save("a.npy", np.random.default_rng(0).random((40_000, 16)))
    earlier = select("a.npy --k 2")
    before = earlier.files
    script = (
        "import resource, runpy; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6)); "
        "runpy.run_module('beam_greedi.pipelines', run_name='__main__')"
    )
    words = f"select --input a.npy --output out --k 3 {NO_ROOM}".split()
    done = subprocess.run([sys.executable, "-B", "-c", script, *words], capture_output=True, text=True)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert re.search("cannot write scratch files to .*scratch: File too large.*--temp_location", done.stderr)
    assert earlier.files == before and os.listdir("scratch") == []


@posix
def test_the_plan_gives_the_disk_and_a_run_that_lacks_it_does_not_start(greedi, refused, monkeypatch):
    hollow_matrix("a.npy", 10_000_000, 256)
    told = greedi(f"plan --input a.npy --k 10 {CAPPED}").out
    assert 1 < float(re.search(r"Memory: about ([\d.]+) GB", told)[1]) <= 2
    assert 10.2 < float(re.search(r"Disk: about ([\d.]+) GB of scratch files in .*scratch", told)[1]) < 22
    assert "Disk: only the output" in greedi("plan --input a.npy --k 10 --memory 100GB").out
    usage = shutil.disk_usage(".")._replace(free=5 * 10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert re.search("has 5.0 GB free: .* --temp_location", refused(f"a.npy --k 10 {CAPPED}"))


@posix
def test_the_default_cap_follows_the_control_group(greedi, refused, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    if not Path("/proc/self/cgroup").exists():
        pytest.skip("needs control groups")
    Path("memory").mkdir()
    for name in "memory.max", "memory/memory.limit_in_bytes":
        Path(name).write_text(f"{2 * 10**9}\n")
    hollow_matrix("a.npy", 46_000_000, 6)
    assert "of the 1.2 GB allowed" in greedi("plan --input a.npy --k 10").out
    other_processes = "--runner=FnApiRunner --direct_running_mode=multi_processing"
    assert "only 2.0 GB is allowed: leave out --runner" in refused(f"a.npy --k 10 {other_processes}")


def test_too_small_a_cap_is_refused_with_one_that_works(refused, select, products):
    advice = re.search(r"too little .* (--memory \S+)", refused("products.parquet --k 2 --memory 50MB"))[1]
    assert select(f"products.parquet --k 2 {advice}").summary["size"] == 2
    assert "with its unit, such as 2GB" in refused("products.parquet --k 2 --memory 2")


@pytest.mark.slow
@pytest.mark.parametrize("order", "CF")
def test_the_selector_takes_a_mapped_array(order, tmp_path, request):
    matrix = np.random.default_rng(0).normal(size=(3000, 8)).astype(np.float16)
    np.save(tmp_path / "a.npy", np.asarray(matrix, order=order))
    expected = SubsetSelector(7, engine="beam").fit(matrix).ranking_
    saved = request.getfixturevalue("on_disk")
    selector = SubsetSelector(7, memory="410MB", beam_args=[f"--temp_location={tmp_path}/scratch"])
    assert selector.fit(np.load(tmp_path / "a.npy", "r")).ranking_.tolist() == expected.tolist()
    assert saved and not list(tmp_path.glob("scratch/*"))


def test_small_values_go_to_disk_once_they_are_many(tmp_path, resize):
    resize(many_values=50)
    store = LocalStore(10**9, str(tmp_path))
    store.reserve(Footprint(matrix=1e12, rows=1e12))  # which leaves no room for rows
    values = [np.arange(number, number + 3) for number in range(200)]
    alive, sent = list(map(weakref.ref, values)), [pickle.dumps(store.put(value)) for value in values]
    del values
    assert sum(each() is not None for each in alive) == 50
    assert [pickle.loads(each).open()[0] for each in sent] == list(range(200))


def test_values_leave_the_memory_when_the_process_outgrows_it(tmp_path, monkeypatch):
    store, value = LocalStore(2 * 10**9, str(tmp_path)), np.arange(10**5)
    alive, sent = weakref.ref(value), pickle.dumps(store.put(value))
    del value
    list(store.run([]))
    assert alive() is not None
    monkeypatch.setattr("beam_greedi.transforms.engine.local_store.resident", lambda: 10**11)
    list(store.run([]))
    assert alive() is None and pickle.loads(sent).open()[-1] == 10**5 - 1


def test_a_small_view_does_not_keep_its_array_in_a_tight_memory(tmp_path):
    store = LocalStore(10**9, str(tmp_path))
    store.reserve(Footprint(matrix=1e12, rows=1e12))  # which leaves no room for rows
    whole = np.arange(10**8 // 8)
    parcel, alive = store.put((whole[5:8],)), weakref.ref(whole)
    del whole
    assert alive() is None
    assert parcel.open()[0].tolist() == [5, 6, 7]
