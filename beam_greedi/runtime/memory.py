"""How much memory a local run may use, and how it divides that between threads and the rows that it keeps."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.errors import InputError
from beam_greedi.runtime.units import size

BASE_BYTES = 220_000_000  # Python, Beam and the other libraries
READING_BYTES = 160_000_000  # a thread that decodes one piece of a file
_DEFAULT_SHARE = 0.6  # of the machine's memory
_MARGIN = 0.08  # the share of the cap that is held back for what the estimates miss
_CGROUPS = Path("/sys/fs/cgroup")

# Makes the arrays that may be too large for the memory. A local run sets one that can map them from disk.
allocator: ContextVar[Callable[[tuple[int, ...], Any], npt.NDArray[Any]]] = ContextVar(
    "allocator", default=np.empty
)


class Footprint(NamedTuple):
    """The memory and disk that a run needs, in bytes."""

    step: float = READING_BYTES  # for one thread in the largest step
    matrix: float = 0  # for that thread's costs, which can lie on disk instead
    rows: float = 0  # the peak size of the rows that are held between steps
    on_disk: float = 2  # on disk, rows take this many times more: a file is freed only when all of it is read


@dataclass(frozen=True)
class Allowance:
    """How a memory cap is divided: first among the threads, then their matrices, then the rows between steps."""

    cap: float
    threads: int
    need: Footprint

    @classmethod
    def of(cls, memory: int | None, need: Footprint, cores: int) -> "Allowance":
        cap = memory or _DEFAULT_SHARE * machine_memory()
        if memory and memory < (least := BASE_BYTES + need.step):
            enough = -(-least // 1e8) * 1e8
            raise InputError(
                f"a memory of {size(memory)} is too little for one step of this run: "
                f"give --memory {size(enough).replace(' ', '').replace(',', '')} or more"
            )
        return cls(cap, int(max(1, min(cores, (cap - BASE_BYTES) / need.step))), need)

    @property
    def usable(self) -> float:
        return self.cap * (1 - _MARGIN)

    @property
    def spare(self) -> float:
        """The bytes that are left for matrices and rows once the threads have theirs."""
        return max(0, self.usable - BASE_BYTES - self.threads * self.need.step)

    @property
    def for_rows(self) -> float:
        return max(0, self.spare - self.threads * self.need.matrix)

    @property
    def peak(self) -> float:
        wanted = self.threads * self.need.matrix + self.need.rows
        return BASE_BYTES + self.threads * self.need.step + min(wanted, self.spare)

    @property
    def disk(self) -> float:
        matrices = max(0, self.threads * self.need.matrix - self.spare)
        if self.need.rows <= self.for_rows:
            return matrices
        return matrices + (self.need.on_disk * self.need.rows - self.for_rows)


def resident() -> int:
    """The bytes that this process holds now, mapped files aside. 0 where the system does not tell."""
    try:
        _, pages, mapped, *_ = Path("/proc/self/statm").read_bytes().split()
    except OSError:
        return 0
    return (int(pages) - int(mapped)) * os.sysconf("SC_PAGE_SIZE")


def release_freed() -> None:
    """Returns freed memory to the system. Arrow and the C library each keep theirs, and cannot share it."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


def machine_memory() -> float:
    """In bytes: the physical memory, or the tightest limit of a control group that holds this process."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"  # versions 1 and 2
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents) if controller in ("", "memory") else ():
                with suppress(OSError, ValueError):
                    limits.append(int((_CGROUPS / controller / folder / name).read_text()))
    return min(limits)
