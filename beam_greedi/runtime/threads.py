"""Using several cores without using more than there are.

Work is cut into pieces of a fixed size, each with a single-threaded BLAS, so results do not depend on
the number of cores.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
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


def _free_blas() -> None:
    """threadpoolctl 3.8 silently ignores every thread but the first that set a limit, and workers have many."""
    for library in _libraries().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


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
            _free_blas()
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
                _free_blas()
                _blas_limit.restore_original_limits()
                _free_blas()


def pmap(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Like `map`, in parallel on the team's idle threads. If several items fail, it raises the earliest's error."""
    todo = list(items)
    spare = getattr(_here, "spare", None)
    if spare is None or len(todo) < 2:
        return [function(item) for item in todo]
    return _Map(function, todo, spare).run()


class _Map:
    """One call of `pmap`. It is a class because closures would form a cycle and keep large arrays alive."""

    def __init__(self, function: Callable[[Any], Any], todo: list[Any], spare: threading.Semaphore) -> None:
        self._function, self._count, self._spare = function, len(todo), spare
        self._queue = enumerate(todo)
        self._results: dict[int, Any] = {}
        self._errors: dict[int, BaseException] = {}

    def run(self) -> list[Any]:
        helpers: list[threading.Thread] = []
        for number, item in self._queue:
            while len(helpers) < self._count - number - 1 and self._spare.acquire(blocking=False):
                helpers.append(threading.Thread(target=copy_context().run, args=[self._help], daemon=True))
                helpers[-1].start()
            if not self._do(number, item):
                break
        if helpers and not any(isinstance(error, KeyboardInterrupt) for error in list(self._errors.values())):
            self._spare.release()  # while this thread waits, a helper may use its core
            for helper in helpers:
                helper.join()
            self._spare.acquire()
        if self._errors:
            raise self._errors[min(self._errors)]
        return [self._results[number] for number in range(self._count)]

    def _help(self) -> None:
        _here.spare = self._spare
        for number, item in self._queue:
            if not self._do(number, item):
                break
        self._spare.release()

    def _do(self, number: int, item: Any) -> bool:
        try:
            self._results[number] = self._function(item)
        except BaseException as error:
            self._errors[number] = error
        return not self._errors


def tiles(size: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]
