"""The input formats, under the name that programs use beside `ReadRows`. They live in `beam_greedi.io`."""

from beam_greedi.io.formats import FORMATS, TEXT_TABLES, Dataset, describe, restore, sources

__all__ = ["FORMATS", "TEXT_TABLES", "Dataset", "describe", "restore", "sources"]
