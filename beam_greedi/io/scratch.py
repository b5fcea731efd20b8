"""Values and arrays in temporary files, which are mapped when they are read and removed when nobody needs them."""

import contextlib
import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.io import leftovers, storage
from beam_greedi.io.encoding import Spans, from_parts, to_parts
from beam_greedi.runtime.owners import owned_name

_FILE_BYTES = 64 << 20
_BUFFER_BYTES = 256 << 10  # a smaller value is written in one system call


def scratch_folder(temp_location: str | None) -> str:
    """`temp_location` if it is local, since only local files can be mapped, or else the system's folder."""
    local = temp_location and "://" not in temp_location
    return storage.absolute(str(temp_location) if local else tempfile.gettempdir())


def remove_abandoned(folder: str) -> None:
    """Removes the scratch files of processes that were killed."""
    leftovers.sweep(folder, leftovers.SCRATCH_FILES)


def free_space(folder: str) -> int:
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    return shutil.disk_usage(folder).free


class _File:
    """One scratch file. It stays open for writing until it is full."""

    def __init__(self, folder: str) -> None:
        self.path = os.path.join(folder, f"greedi-{owned_name()}.scratch")
        self.writer = open(self.path, "xb", _BUFFER_BYTES, opener=_private)  # noqa: SIM115
        self.remove = weakref.finalize(self, _remove, self.path, self.writer)
        self.size = 0


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _remove(path: str, writer: BinaryIO) -> None:
    with contextlib.suppress(OSError):  # on a full disk, closing fails as the last write did
        writer.close()
    with contextlib.suppress(OSError):
        os.remove(path)


class Saved:
    """A value in a scratch file."""

    __slots__ = ("_file", "_offset", "_spans")

    def __init__(self, file: _File, offset: int, spans: Spans) -> None:
        self._file, self._offset, self._spans = file, offset, spans

    def load(self) -> Any:
        with pa.memory_map(self._file.path) as mapped:
            return from_parts(mapped.read_buffer().slice(self._offset), self._spans)


class Scratch:
    """Saves values to temporary files. It is thread-safe: no two threads append to the same file at once."""

    def __init__(self, folder: str) -> None:
        remove_abandoned(folder)
        self.folder = folder
        self._lock = threading.Lock()
        self._idle: list[_File] = []  # files that have room left and that no thread is writing to
        self._files: weakref.WeakSet[_File] = weakref.WeakSet()

    def save(self, value: Any) -> Saved:
        parts, spans = to_parts(value)
        with self._writing() as file:
            saved = Saved(file, file.size, spans)
            file.size += sum(map(file.writer.write, parts))
            file.writer.flush()
        return saved

    def empty(self, shape: tuple[int, ...], dtype: Any) -> npt.NDArray[Any]:
        with self._explained(), tempfile.TemporaryFile(dir=self.folder) as file:
            if hasattr(os, "posix_fallocate"):  # else a full disk would kill the process at a later write
                os.posix_fallocate(file.fileno(), 0, math.prod(shape) * np.dtype(dtype).itemsize)
            return np.asarray(np.memmap(file, dtype, "r+", shape=shape))

    def clear(self) -> None:
        with self._lock:
            self._idle = []
            for file in list(self._files):
                file.remove()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[_File]:
        with self._explained():
            with self._lock:
                file = self._idle.pop() if self._idle else _File(self.folder)
                self._files.add(file)
            yield file
        if file.size < _FILE_BYTES:
            with self._lock:
                self._idle.append(file)
        else:
            file.writer.close()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            os.makedirs(self.folder, exist_ok=True)
            yield
        except OSError as error:
            raise OSError(
                f"cannot write scratch files to {self.folder}: {error.strerror}; "
                "free some space there, or name another folder with --temp_location"
            ) from error
