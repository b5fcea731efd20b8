"""Files on this machine's disks."""

import contextlib
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterator

import pyarrow as pa

from beam_greedi.errors import InputError


def _unreadable(path: str, error: OSError) -> InputError:
    return InputError(f"cannot read {path}: {os.strerror(error.errno) if error.errno else error}")


class LocalStorage:
    def absolute(self, path: str) -> str:
        return os.path.abspath(os.path.expanduser(path))

    def size(self, path: str) -> int | None:
        try:
            status = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise _unreadable(path, error) from error
        return status.st_size if stat.S_ISREG(status.st_mode) else None

    def explain_absence(self, path: str) -> str:
        if os.path.isdir(path):
            return "the folder holds no data files"
        if os.path.exists(path):
            return "a pipe or device cannot be read in pieces; save the data to a file"
        return "no such file or folder"

    def walk(self, folder: str, stem: str, enter: Callable[[str], bool]) -> Iterator[tuple[str, int]]:
        """Relative names and sizes of the files below `folder`, in the subfolders that `enter` accepts."""

        def visit(inner: str, above: frozenset[str]) -> Iterator[tuple[str, int]]:
            path = os.path.join(folder, inner)
            if (real := os.path.realpath(path)) in above:  # a link back to a folder above it
                return
            try:
                for entry in list(os.scandir(path)):
                    name = inner + entry.name
                    if not name.startswith(stem) or not enter(name):
                        continue
                    if entry.is_dir():
                        yield from visit(name + "/", above | {real})
                    elif entry.is_file() or entry.is_symlink():  # a broken link is missing data: an error
                        yield name, entry.stat().st_size
            except OSError as error:
                raise _unreadable(error.filename or path, error) from error

        return visit("", frozenset()) if os.path.isdir(folder) else iter(())

    def open(self, path: str, mapped: bool) -> pa.NativeFile:
        try:
            return pa.memory_map(path) if mapped else pa.OSFile(path)
        except OSError as error:
            raise _unreadable(path, error) from error

    def write(self, path: str, data: bytes) -> None:
        folder = os.path.dirname(os.path.abspath(path))
        os.makedirs(folder, exist_ok=True)
        partial = os.path.join(folder, f".partial-{uuid.uuid4().hex}")
        try:
            with open(partial, "wb") as file:
                file.write(data)
            os.replace(partial, path)
        finally:
            self.delete(partial)

    def move(self, source: str, target: str) -> None:
        os.makedirs(os.path.dirname(os.path.abspath(target)), exist_ok=True)
        with contextlib.suppress(OSError):
            os.rmdir(target)  # a folder whose files have all been moved away
        os.replace(source, target)

    def delete(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            else:
                os.remove(path)

    def check_writable(self, folder: str) -> None:
        nearest = self.absolute(folder)
        while not os.path.lexists(nearest):
            nearest = os.path.dirname(nearest)
        try:
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}") from error
