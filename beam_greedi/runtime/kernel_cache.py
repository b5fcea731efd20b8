"""Keeps compiled functions on disk. Whatever goes wrong here only costs the time to compile them again.

Numba's own cache notices changes to one source file only, and fails on a damaged file or a full disk. Its index
can also pair a signature with another's code, where two processes save at once. Here each signature has one file,
which appears whole or not at all. It begins with a checksum of its content and of the function's fingerprint, so
that one comparison rejects both a damaged file and a stale one.
"""

import hashlib
import logging
import os
import pickle
import uuid
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from beam_greedi.runtime.fingerprints import VERSIONS, fingerprint
from beam_greedi.runtime.progress import note

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_LOGGER = logging.getLogger(__name__)


class KernelCache(NullCache):
    """Numba calls `load_overload` before it compiles the `kernel` for some types, and `save_overload` after."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (loaded := self._loaded(signature, context)) is None:
            note("compiling some loops for this processor, which takes some seconds. Later runs reuse them")
        return loaded

    def _loaded(self, signature: Any, context: Any) -> Any:
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
            checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum != self._checksum(content):
                return None
            # Numba's own cache refreshes the whole context here, which imports all that it can compile.
            rtsys.initialize(context)
            return CompileResult._rebuild(context, *pickle.loads(content))
        except Exception as error:
            _LOGGER.debug("%s is not loaded from the cache: %r", self._kernel, error)
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if not result.library.has_dynamic_globals:  # which are addresses in this process
                content = dumps(result._reduce())
                _replace(self._path(signature, result.codegen), self._checksum(content) + content)
        except Exception as error:
            _LOGGER.info("%s is not saved in the cache: %r", self._kernel, error)

    @cached_property
    def _folder(self) -> Path:
        """Where Numba would keep this function: the first of its usual places that can be written."""
        return Path(numba.njit(self._kernel.py_func, cache=True).stats.cache_path)

    @cached_property
    def _fingerprint(self) -> bytes:
        return fingerprint(self._kernel)

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._fingerprint + content).digest()

    def _path(self, signature: Any, codegen: Any) -> Path:
        """Other processors, versions and settings get other files, since they may share the folder."""
        settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
        settings = [(name, value) for name, value in settings if name != "NUMBA_CACHE_DIR"]
        variant = repr([*map(_described, signature), codegen.magic_tuple(), VERSIONS, settings])
        function = self._kernel.py_func
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        return self._folder / f"{name}.{hashlib.sha256(variant.encode()).hexdigest()[:32]}.kernel"


def _described(kind: Any) -> Any:
    """The name of a named tuple's type lacks its fields, whose order the machine code relies on."""
    members = getattr(kind, "types", ())
    return [str(kind), getattr(kind, "fields", ()), *map(_described, members)]


def _replace(path: Path, content: bytes) -> None:
    unfinished = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
