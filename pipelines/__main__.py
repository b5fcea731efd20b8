"""The `greedi` command as a process of its own."""

import gc
import io
import sys

from beam_greedi.pipelines.cli import main


def run() -> None:
    gc.set_threshold(200_000)  # importing makes many objects and no garbage
    status = main()
    if status:  # Prism's unfinished bundles fail too, and their tracebacks would follow our last line
        sys.stderr = io.StringIO()
    gc.freeze()  # skips the slow collection of those objects at exit
    sys.exit(status)


if __name__ == "__main__":
    run()
