"""A JSON array of records, turned into JSON Lines as it is read."""

import re
from collections.abc import Callable

import numpy as np

from beam_greedi.errors import InputError

START = re.compile(rb'\s*\[\s*(\{\s*"|\]\s*$)')
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


class Lines:
    """Finds where each record ends, and puts a line break there. The JSON Lines reader validates the records."""

    def __init__(self, path: str, read: Callable[[int], bytes]) -> None:
        self._path, self._read = path, read
        self._depth, self._quoted, self._escaped = 0, False, False

    def read(self, size: int) -> bytes:
        while data := self._read(size):
            if lines := self._lines(data):
                return lines
        if self._depth or self._quoted:
            raise InputError(f"{self._path} is truncated or corrupt: its JSON array is never closed")
        return b""

    def _lines(self, data: bytes) -> bytes:
        plain = (b"_" + data[1:] if self._escaped else data).replace(b"\\\\", b"__").replace(b'\\"', b"__")
        codes = np.frombuffer(plain, np.uint8)
        quoted = np.logical_xor.accumulate(codes == ord('"')) ^ self._quoted
        steps = _STEPS[codes] * ~quoted
        depth = self._depth + np.cumsum(steps, dtype=np.int32)
        self._depth, self._quoted, self._escaped = int(depth[-1]), bool(quoted[-1]), plain.endswith(b"\\")

        lines = np.frombuffer(data, np.uint8).copy()
        between = (depth <= 1) & ~quoted
        blank = (codes <= ord(" ")) & ~quoted
        lines[blank] = ord(" ")
        lines[between & ((codes == ord(",")) | ((steps < 0) & (depth == 0)))] = ord("\n")
        return lines[~(between & (blank | (steps > 0)))].tobytes()
