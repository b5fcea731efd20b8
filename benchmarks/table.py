"""Running a benchmark's cases and printing them as a Markdown table."""

import sys
from collections.abc import Callable, Iterable, Sequence

from benchmarks.data import Absent

Line = Sequence[str]


def line(cells: Line) -> str:
    return "| " + " | ".join(cells) + " |"


def report(header: Line, cases: Sequence[Callable[[], Iterable[Line]]]) -> None:
    """Runs the cases named on the command line, or all. One whose data is absent says so."""
    names = [case.__name__ for case in cases]
    if strange := set(sys.argv[1:]) - set(names):
        sys.exit(f"no case is named {strange.pop()}: choose from {', '.join(names)}")
    print(line(header), line(["---"] * len(header)), sep="\n")
    for case in cases:
        try:
            for cells in case() if case.__name__ in (sys.argv[1:] or names) else ():
                print(line(cells), flush=True)
        except Absent as reason:
            print(line([case.__name__, f"skipped: {reason}"]), flush=True)
