"""The `greedi` command as a process of its own."""

import gc
import sys

from beam_greedi.pipelines.cli import main


def run() -> None:
    gc.set_threshold(200_000)  # importing makes many objects and no garbage
    status = main()
    gc.freeze()  # skips the slow collection of those objects at exit
    sys.exit(status)


if __name__ == "__main__":
    run()
