"""What each command's help says around its options."""

from typing import NamedTuple

COMMANDS = {
    "select": "pick a subset and write it to a folder",
    "dedup": "drop near-copies, and rows that are close to a test set",
    "plan": "show what select or dedup would do, without running",
}
BEAM_OPTIONS = (
    "Any Beam option passes through, such as --runner=FlinkRunner. Hyphens and underscores both work."
)
# The options that dedup's help puts under near-copies, and what each means there. None leaves its usual meaning.
DEDUP_MEANINGS = {
    "similarity": None,
    "min_distance": "in place of --similarity: rows that are closer are copies; 0 means equal",
    "metric": "cosine, jaccard or hamming; with --min-distance also sqeuclidean, euclidean, manhattan, haversine "
    "or module:name",
    "normalize": None,
    "prefer": None,
    "within": None,
    "avoid": "also drop the rows that are close to a row of these inputs, such as a test set",
    "keep": "rows that stayed earlier, whose copies go: output folders or tables; globs, or several with commas",
    "copies": None,
    "exact": "compare all pairs of rows (default: only in a small input)",
    "assign": "write the row that stands for each row, and weigh the rows that stay",
}


class Help(NamedTuple):
    usage: str
    description: str
    tasks: dict[str, str]  # each with a command that does it
    common: str = ""  # the options that come first


_TRAINING_SUBSET = {
    "Keep a tenth of some texts, to train on": (
        "select --input train.jsonl --text prompt --objective distribution --k 10% --output picks --export subset.jsonl"
    )
}
_EXEMPLARS = {
    "Find 100 rows that stand for all the others": "select --input embeddings.parquet --k 100 --output picks"
}
_NEAR_COPIES = {"Drop near-copies": "dedup --input embeddings.parquet --similarity 0.95 --output distinct"}
_FORECAST = {"See what a run will need": "plan --input embeddings.parquet --k 1000"}

_SELECT = Help(
    "select --input PATH --output DIR --k N",
    "Picks a small, representative subset of data too large for one machine.",
    {
        **_TRAINING_SUBSET,
        "Keep each label's share, and leave out rows whose label looks wrong": (
            "select --input train.parquet --objective distribution --k 10% --per label --check-labels label "
            "--output picks"
        ),
        **_EXEMPLARS,
        "Add to earlier picks": "select --input week-2.parquet --id-column id --k 50 --keep 'runs/*' --output runs/2",
        "Place sites within a budget": (
            "select --input shops.csv --features lat,lon --metric haversine --budget rent=9000 --output picks"
        ),
    },
    "input output k objective text metric per id_column export index",
)
_DEDUP = Help(
    "dedup --input PATH --output DIR --similarity S",
    "Keeps one row of each group of near-copies, and lists each dropped row with the row that it gave way to.",
    {
        **_NEAR_COPIES,
        "Do so from text, and write the rows that stay as they were": (
            "dedup --input train.jsonl --text prompt --similarity 0.95 --output distinct --export distinct.jsonl"
        ),
        "Keep the newest copy within each site": (
            "dedup --input pages.parquet --similarity 0.98 --prefer crawled_at --within site --output distinct"
        ),
        "Drop only the rows that are close to a test set": (
            "dedup --input train.parquet --similarity 0.9 --avoid test.parquet --copies keep --output clean"
        ),
        "Drop the copies of earlier weeks' rows too": (
            "dedup --input week-2.parquet --similarity 0.95 --id-column id --keep 'runs/*' --output runs/2"
        ),
    },
    "input output similarity text avoid prefer id_column export index",
)
_PLAN = Help(
    "plan [select|dedup] --input PATH",
    "Shows the plan, the memory and the disk that a run would use, from the input's first rows.\n"
    "It takes the options of select or of dedup, and needs no --output.",
    {**_FORECAST, "The same for near-copies": "plan dedup --input embeddings.parquet --similarity 0.95"},
    "input k similarity memory",
)
_ALL = Help(
    f"{{{','.join(COMMANDS)}}} --input PATH --output DIR",
    f"{_SELECT.description}\n\ncommands, each with a --help that lists its options:\n"
    + "\n".join(f"  {name:8}{text}" for name, text in COMMANDS.items()),
    {**_TRAINING_SUBSET, **_NEAR_COPIES, **_EXEMPLARS, **_FORECAST},
)
HELP = {None: _ALL, "select": _SELECT, "dedup": _DEDUP, "plan": _PLAN}
