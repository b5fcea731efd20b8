"""The sizes past which an input is refused."""

from beam_greedi.errors import InputError
from beam_greedi.runtime.sizes import sizes

MAX_WIDTH = 1 << 22  # numbers in a dense vector
MAX_NESTING = 32
MAX_NODES = 2**31 - 1  # the most nodes that a Matrix Market header may declare


def check_width(path: str, width: int) -> None:
    if width > MAX_WIDTH:
        raise InputError(
            f"{path}: a row has {width:,} numbers and the limit is {MAX_WIDTH:,}; "
            "reduce the dimension, or save a sparse matrix as .npz"
        )


def check_columns(path: str, count: int) -> None:
    if count > sizes().max_columns:
        raise InputError(
            f"{path} has {count:,} columns and the limit is {sizes().max_columns:,}; "
            "save the vectors as one list column or as .npy"
        )


def too_deep(where: str) -> InputError:
    return InputError(f"{where}: values are nested more than {MAX_NESTING} levels deep; flatten them")
