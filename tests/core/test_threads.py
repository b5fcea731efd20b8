"""Sharing cores."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from beam_greedi import ExemplarClustering, InputError, maximize
from beam_greedi.runtime.threads import cores, pmap, team


@pytest.mark.parametrize("size", [1, 3])
def test_nested_maps_keep_order_and_never_exceed_the_team(size):
    lock, running, most = threading.Lock(), set(), []

    def inner(number):
        with lock:
            running.add(number)
            most.append(len(running))
        time.sleep(0.002)
        running.remove(number)
        return number

    with team(size):
        results = pmap(lambda start: pmap(inner, range(start, start + 10)), range(0, 50, 10))
    assert np.concatenate(results).tolist() == [*range(50)]
    assert max(most) <= size


def test_the_earliest_error_is_raised():
    def fail(number):
        raise ValueError(number)

    with team(4), pytest.raises(ValueError, match=r"^0$"):
        pmap(fail, range(20))


def test_blas_is_single_threaded_inside_a_team_only():
    def blas():
        return [each["num_threads"] for each in threadpool_info() if "numpy" in each["filepath"]]

    before = blas()
    with team(2):
        assert set(blas()) <= {1}
    assert blas() == before


def test_the_number_of_threads_does_not_change_a_result(monkeypatch):
    points, found = np.random.default_rng(0).normal(size=(2500, 64)), []
    for threads in ("1", "3"):
        monkeypatch.setenv("GREEDI_THREADS", threads)
        found.append(maximize(points, ExemplarClustering(), 20, refine=True).gains.tolist())
    assert found[0] == found[1]
    monkeypatch.setenv("GREEDI_THREADS", "many")
    with pytest.raises(InputError, match="GREEDI_THREADS"):
        cores()


def test_the_core_never_imports_beam():
    code = (
        "import sys, beam_greedi as g; [getattr(g, n) for n in g.__all__]; import beam_greedi.passes.summary"
    )
    assert (
        subprocess.check_output(
            [sys.executable, "-c", code + "; print('apache_beam' in sys.modules)"]
        ).strip()
        == b"False"
    )
