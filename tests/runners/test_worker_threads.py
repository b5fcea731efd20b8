"""A worker on a cluster runs its bundles in whichever of its threads is idle."""

from concurrent.futures import ThreadPoolExecutor

import numpy  # noqa: F401  (loads BLAS)
from threadpoolctl import threadpool_info

from beam_greedi.runtime.threads import team


def blas_threads():
    return {
        pool["filepath"]: pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]
    }


def bundle():
    with team(1):
        return blas_threads()


def test_blas_has_one_thread_in_each_of_them():
    before = blas_threads()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for thread in (first, second, first):
            assert thread.submit(bundle).result() == dict.fromkeys(before, 1)
    assert blas_threads() == before
