"""Using several cores without using more than there are.

Work is cut into pieces of a fixed size, each with a single-threaded BLAS, so results do not depend on
the number of cores.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from beam_greedi.errors import InputError

T = TypeVar("T")
R = TypeVar("R")

_lock = threading.Lock()
_here = threading.local()
_users = 0  # how many calls hold BLAS to one thread
_blas_limit: Any = None


def cores(shared: bool = False) -> int:
    """How many threads to use: GREEDI_THREADS, else one on a `shared` worker, else one for each core."""
    if setting := os.environ.get("GREEDI_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"GREEDI_THREADS must be a positive whole number, not {setting!r}")
        return int(setting)
    if shared:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController()


@contextmanager
def team(size: int | None = None) -> Iterator[None]:
    """Lets the `pmap` calls inside, however nested, share `size` threads. An enclosing team stays in force."""
    global _users, _blas_limit
    if getattr(_here, "spare", None):
        yield
        return
    spare = threading.Semaphore((size or cores()) - 1)
    with _lock:
        if _users == 0:
            _blas_limit = _libraries().limit(limits=1, user_api="blas")
        _users += 1
    _here.spare = spare
    try:
        yield
    finally:
        _here.spare = None
        with _lock:
            _users -= 1
            if _users == 0:
                _blas_limit.restore_original_limits()


def pmap(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`map`, with the help of whichever threads of the team are idle. Raises the earliest item's error."""
    todo = list(items)
    spare = getattr(_here, "spare", None)
    if spare is None or len(todo) < 2:
        return [function(item) for item in todo]
    queue = enumerate(todo)
    results: dict[int, R] = {}
    errors: dict[int, BaseException] = {}
    helpers: list[threading.Thread] = []

    def work(recruit: bool) -> None:
        for number, item in queue:
            try:
                while recruit and len(helpers) < len(todo) - number - 1 and spare.acquire(blocking=False):
                    helpers.append(threading.Thread(target=help_out, daemon=True))
                    helpers[-1].start()
                results[number] = function(item)
            except BaseException as error:
                errors[number] = error
            if errors:
                return

    def help_out() -> None:
        _here.spare = spare
        work(recruit=False)
        spare.release()

    work(recruit=True)
    if helpers and not any(isinstance(error, KeyboardInterrupt) for error in list(errors.values())):
        spare.release()  # while this thread waits, a helper may use its core
        for helper in helpers:
            helper.join()
        spare.acquire()
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(todo))]


def tiles(size: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]
