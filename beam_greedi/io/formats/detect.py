"""Which format a file has, by its name and its first bytes."""

import re
from collections.abc import Sequence

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.storage import File

_EXTENSIONS = {
    "parquet": ("parquet", "parq", "pq"),
    "npy": ("npy", "npz"),
    "fvecs": ("fvecs", "bvecs", "ivecs"),
    "jsonl": ("jsonl", "ndjson", "json"),
    "mtx": ("mtx",),
    "edges": ("edges", "edgelist", "el"),
    "sets": ("sets", "basket", "baskets"),
    "csv": ("csv", "tsv", "tab", "psv"),
}
_NAMED = {extension: name for name, extensions in _EXTENSIONS.items() for extension in extensions}
_FOREIGN = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "a spreadsheet or an archive; save the table as CSV, or unpack it",
    (
        b"\x80\x02",
        b"\x80\x03",
        b"\x80\x04",
        b"\x80\x05",
    ): "a pickle, which is never loaded; save it as Parquet",
    (b"ARROW1", b"FEA1", b"\x89HDF", b"SQLite format"): "in a format that is not read; save it as Parquet",
    (b"\xfd7zXZ",): "compressed with xz; unpack it, or use gzip",
}


def extension(path: str) -> str:
    name = re.sub(r"\.(gz|gzip|bz2|zst)$", "", path.rpartition("/")[2].lower())
    return name.rpartition(".")[2] if "." in name else ""


def check_one_kind(files: Sequence[File]) -> None:
    """A stray README or label file would otherwise be read as data."""
    kinds = {_NAMED.get(extension(file.path)): file.path for file in reversed(files)}
    if len(kinds) > 1:
        one, other = sorted(kinds.values())[:2]
        raise InputError(
            f"the input mixes kinds of file, such as {one} and {other}; "
            "choose one kind with a glob, or name it with --format"
        )


def detect(file: File, graph: bool) -> tuple[str, tuple[str, ...]]:
    """The format, and a notice where it is a guess. `graph` says that the options are those of a graph."""
    named = _NAMED.get(extension(file.path))
    if named == "fvecs":
        return named, ()
    with storage.open_file(file.path, mapped=False) as opened:
        start = opened.read(16)
    if start.startswith(b"PAR1\x15"):
        return "parquet", ()
    if start.startswith(b"\x93NUMPY"):
        return "npy", ()
    for magics, what in _FOREIGN.items():
        if start.startswith(magics) and not (named == "npy" and start.startswith(b"PK")):
            raise InputError(f"{file.path} is {what}")
    if named and named != "csv":
        return named, ()
    from beam_greedi.io.formats.guess import guess

    return guess(file, extension(file.path), named == "csv", graph)
