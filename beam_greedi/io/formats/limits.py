"""How large the pieces of an input are, and the sizes past which an input is refused."""

from beam_greedi.errors import InputError

PIECE_BYTES = 24 << 20  # decoded size of the rows that are read at one time
TEXT_BYTES = 8 << 20  # text in one piece; it compresses to a few MB where it must travel
SPAN_BYTES = 64 << 20  # text that one worker cuts into pieces, where the file can be entered
BLOCK_BYTES = 4 << 20  # rows that travel themselves; Flink's sorter has refused 10 MB records
HEAD_BYTES = 1 << 20  # text from which a file's layout is inferred

MAX_LINE_BYTES = 64 << 20
MAX_WIDTH = 1 << 22  # numbers in a dense vector
MAX_COLUMNS = 100_000
MAX_NESTING = 32
MAX_NODES = 2**31 - 1  # that a Matrix Market header may declare


def check_width(path: str, width: int) -> None:
    if width > MAX_WIDTH:
        raise InputError(
            f"{path}: a row has {width:,} numbers and the limit is {MAX_WIDTH:,}; "
            "reduce the dimension, or save a sparse matrix as .npz"
        )


def check_columns(path: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{path} has {count:,} columns and the limit is {MAX_COLUMNS:,}; "
            "save the vectors as one list column or as .npy"
        )


def too_deep(where: str) -> InputError:
    return InputError(f"{where}: values are nested more than {MAX_NESTING} levels deep; flatten them")
