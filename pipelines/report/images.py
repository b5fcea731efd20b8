"""Rows as pictures."""

import base64
import math
import re
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from beam_greedi.data.vectors import Matrix
from beam_greedi.errors import InputError

_COLOUR_TYPES = {1: 0, 3: 2, 4: 6}  # PNG's code for each number of channels
_SIDE = 64  # pixels; larger images are downsampled
_MOST_IMAGES, _MOST_BYTES, _MOST_NUMBERS = 100, 400_000, 1 << 24


class ImageShape(NamedTuple):
    height: int
    width: int
    channels: int = 1
    planar: bool = False  # whether the channels come first

    @classmethod
    def parse(cls, text: str, numbers: int) -> "ImageShape":
        """Parses HxW, HxWxC or CxHxW. If both the first and the last number could be C, the last is."""
        sides = [int(side) if side.strip().isdecimal() else 0 for side in re.split("[xX×]", text)]
        if len(sides) == 2 or (len(sides) == 3 and sides[2] in _COLOUR_TYPES):
            shape = cls(sides[0], sides[1], math.prod(sides[2:]))
        elif len(sides) == 3 and sides[0] in _COLOUR_TYPES:
            shape = cls(sides[1], sides[2], sides[0], planar=True)
        else:
            shape = cls(0, 0)
        if not shape.size:
            raise InputError(f"--image-shape takes HxW, HxWxC or CxHxW with C of 1, 3 or 4, not {text!r}")
        if shape.size != numbers:
            raise InputError(f"--image-shape {text} needs {shape.size:,} numbers, and a row has {numbers:,}")
        return shape

    @property
    def size(self) -> int:
        return self.height * self.width * self.channels

    @property
    def most(self) -> int:
        """How many such images a report has room for."""
        shown = min(self.height, _SIDE) * min(self.width, _SIDE) * self.channels
        return max(1, min(_MOST_IMAGES, _MOST_BYTES // shown, _MOST_NUMBERS // self.size))

    def pictures(self, matrix: Matrix, each_alone: bool = False) -> list[str]:
        """A data URL for each row. Values are scaled from black to white over all images, or `each_alone`."""
        dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        if self.planar:
            images = dense.reshape(-1, self.channels, self.height, self.width).transpose(0, 2, 3, 1)
        else:
            images = dense.reshape(-1, self.height, self.width, self.channels)
        step = math.ceil(max(self.height, self.width) / _SIDE)
        images = images[:, ::step, ::step].astype(np.float64)
        over = (1, 2, 3) if each_alone else None
        images -= images.min(over, keepdims=True)
        levels = np.rint(255 * images / images.max(over, keepdims=True).clip(1e-300)).astype(np.uint8)
        return [f"data:image/png;base64,{base64.b64encode(_png(image)).decode()}" for image in levels]


def _png(image: npt.NDArray[Any]) -> bytes:
    height, width, channels = image.shape
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, _COLOUR_TYPES[channels], 0, 0, 0),
        b"IDAT" + zlib.compress(b"".join(b"\0" + line.tobytes() for line in image)),  # 0: no filter
        b"IEND",
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )
