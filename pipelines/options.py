"""The command line's options, declared once for the parser, the help and the Flex Template."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

OBJECTIVES = (
    "exemplar",
    "distribution",
    "similar",
    "k-center",
    "graph-cut",
    "information-gain",
    "dpp",
    "feature-based",
    "coverage",
    "cut",
)


def truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError(text)
    return text.lower() == "true"


def _option(group: str, value: str, help: str, default: Any = None, parse: Callable[[str], Any] = str) -> Any:
    return field(default=default, metadata={"group": group, "value": value, "help": help, "parse": parse})


_IO, _WHAT, _LIMITS, _HOW = "input and output", "what makes a good subset", "constraints", "how to run"
COPIES = "near-copies"


@dataclass(frozen=True)
class Options:
    """None stands for an option that was not given."""

    input: str = _option(_IO, "PATH", "a file, folder or glob; local, gs:// or s3://")
    output: str = _option(_IO, "DIR", "the folder for the result; local, gs:// or s3://")
    format: str = _option(
        _IO,
        "NAME",
        "auto, parquet, csv, jsonl, npy, arrow, delta, safetensors, hdf5, fbin, fvecs, sets, edges or mtx",
        "auto",
    )
    id_column: str | None = _option(_IO, "NAME", "the column of ids (default: rows are numbered from 0)")
    features: str | None = _option(
        _IO, "A,B,C", "the columns to use (default: the only list column, else every free numeric one)"
    )
    array: str | None = _option(
        _IO, "NAME", "which array of an .npz, safetensors or HDF5 file that has several"
    )
    metadata: str | None = _option(
        _IO, "PATH", "tables whose rows line up with the input's vectors, and give their other columns"
    )
    text: str | None = _option(_IO, "A,B", "columns of text, from which the vectors are made")
    encoder: str | None = _option(
        _IO, "NAME", "for --text: an ONNX model's name or folder, or module:name (default: all-MiniLM-L6-v2)"
    )
    export: str | None = _option(
        _IO, "PATH", "also write the picks as the input has them, to a .jsonl, .csv or .parquet file"
    )
    index: str | None = _option(
        _IO,
        "DIR",
        "a folder that makes later runs faster: it keeps the vectors of texts, and the rows' neighbours",
    )
    bad_rows: str = _option(
        _IO, "WHAT", "on a row that cannot be used: fail, or skip it and list it in skipped.csv", "fail"
    )
    directed: bool = _option(_IO, "BOOL", "whether a graph's edges are one-way", False, truth)
    weight_column: str | None = _option(_IO, "NAME", "an edge list's weights, by name or position from 1")
    assign: bool = _option(
        _IO, "BOOL", "write each row's nearest exemplar, and weigh the picks", False, truth
    )
    image_shape: str | None = _option(
        _IO, "HxW[xC]", "rows are images of this shape: show them in the report"
    )

    objective: str | None = _option(
        _WHAT,
        "NAME",
        "exemplar puts a pick near every row, and is the default for vectors; distribution spreads the picks as the "
        f"rows are, for training; also {', '.join(OBJECTIVES[2:])} or module:name",
    )
    normalize: str = _option(
        _WHAT,
        "HOW",
        "none, unit (length 1), center-unit (for images) or standard (for columns in different units)",
        "none",
    )
    metric: str = _option(
        _WHAT,
        "NAME",
        "how rows are compared: sqeuclidean, euclidean, cosine, manhattan, haversine, jaccard, hamming, "
        "precomputed or module:name; --text makes it cosine",
        "sqeuclidean",
    )
    phantom: str = _option(
        _WHAT,
        "WHERE",
        "exemplar: what serves a row before any pick: far (minimize the loss itself) or origin",
        "far",
    )
    bandwidth: float | None = _option(
        _WHAT, "H", "information-gain and dpp: the kernel's width (default: from the data)", parse=float
    )
    noise: float = _option(_WHAT, "SIGMA", "information-gain: the deviation of the noise", 1.0, float)
    concave: str = _option(_WHAT, "NAME", "feature-based: sqrt or log", "sqrt")
    coverage: float = _option(_WHAT, "WEIGHT", "graph-cut: of the picks' similarity to all rows", 1.0, float)
    redundancy: float = _option(
        _WHAT, "WEIGHT", "graph-cut: of the picks' similarity to each other", 0.5, float
    )
    neighbours: int = _option(_WHAT, "N", "graph-cut: how many nearest rows count as similar", 10, int)
    item_weights: str | None = _option(_WHAT, "PATH", "coverage: a table of two columns, item and weight")
    row_weights: str | None = _option(
        _WHAT, "NAME", "exemplar, distribution, similar: a column of how many rows each one counts as"
    )
    score_column: str | None = _option(
        _WHAT, "NAME[:WEIGHT]", "add each row's own score to the objective; the weight auto balances the two"
    )
    target: str | None = _option(
        _WHAT,
        "PATH",
        "exemplar, distribution: represent this data set instead of the input; similar: pick rows like these",
    )
    keep: str | None = _option(
        _WHAT,
        "PATH",
        "rows picked earlier: output folders, tables, or ids one a line; globs, or several with commas",
    )

    k: str | None = _option(_LIMITS, "N", "how many rows to pick: a count, or a share such as 10%")
    budget: str | None = _option(
        _LIMITS,
        "COLUMN=SUM,...",
        "the picks' total in each column is at most this number, or a share such as 5%",
    )
    quota: str | None = _option(
        _LIMITS, "COLUMN=N,...", "at most N picks for each value of a column; COLUMN:VALUE=N for one value"
    )
    at_least: str | None = _option(
        _LIMITS, "COLUMN=N,...", "at least N picks for each value of a column; COLUMN:VALUE=N for one value"
    )
    per: str | None = _option(
        _LIMITS,
        "COLUMN[:equal]",
        "each value gets its own picks, and a share of k or of the one budget: by its rows, equally, "
        "or as stated in COLUMN:VALUE=30%,...",
    )
    check_labels: str | None = _option(
        _LIMITS, "COLUMN", "leave out the rows whose neighbours contradict their label in this column"
    )
    min_distance: float | None = _option(
        _LIMITS, "R", "no two picks are closer, under --metric; alone, it drops near-copies", parse=float
    )
    avoid: str | None = _option(
        _LIMITS, "PATH", "no pick is closer than --min-distance to a row of these inputs or output folders"
    )
    radius: float | None = _option(
        _LIMITS, "R", "as few picks as leave every row within R of one, under --metric", parse=float
    )
    until: str | None = _option(
        _LIMITS, "SHARE", "stop at this share of the value of picking everything, such as 95%"
    )
    constraint: str | None = _option(
        _LIMITS, "MODULE:NAME", "a function that says whether a list of rows is feasible"
    )

    similarity: float | None = _option(
        COPIES,
        "S",
        "rows that are at least this similar are copies, such as 0.95; 1 means equal",
        parse=float,
    )
    prefer: str | None = _option(
        COPIES,
        "COLUMN[:lowest]",
        "the copy with the highest number or the latest date stays (default: the first, or the lowest id)",
    )
    within: str | None = _option(COPIES, "COLUMN", "only rows with the same value here can be copies")
    copies: str = _option(
        COPIES, "WHAT", "drop, or keep them and drop only what is close to --avoid or --keep", "drop"
    )

    command: str = _option(
        _HOW,
        "NAME",
        "for plan and the Flex Template: select, or dedup, which its own options imply",
        "select",
    )
    solver: str = _option(_HOW, "NAME", "auto, a solver's name, or module:name", "auto")
    plan: str = _option(
        _HOW,
        "NAME",
        "auto, tree, nearby (a neighbour graph) or paper (the paper's two rounds)",
        "auto",
    )
    shards: int | None = _option(
        _HOW, "M", "into how many random parts the rows are split (default: from the data)", parse=int
    )
    alpha: float = _option(_HOW, "A", "each shard picks alpha times k rows", 1.0, float)
    evaluation: str = _option(_HOW, "WHERE", "local, or global to score every shard on all rows", "local")
    refine: bool | None = _option(
        _HOW, "BOOL", "improve the merged solution (default: in every plan but paper)", parse=truth
    )
    certify: bool | None = _option(
        _HOW,
        "BOOL",
        "show how close the picks are to the best possible (default: where that takes linear time)",
        parse=truth,
    )
    exact: bool | None = _option(
        _HOW,
        "BOOL",
        "compare every row with every pick (default: where that is cheap, or --assign asks)",
        parse=truth,
    )
    memory: str | None = _option(
        _HOW, "SIZE", "the most that a local run holds, such as 2GB (default: 60% of the machine's memory)"
    )
    seed: int = _option(_HOW, "N", "decides the shards and every random choice", 0, int)
    verbose: bool = _option(_HOW, "BOOL", "show Beam's own log, and tracebacks", False, truth)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
