"""The `greedi` command as a process of its own, which can take liberties that a library cannot."""

import gc
import os
import sys

from beam_greedi.pipelines.cli import main

# Beam and Arrow import these wherever they are installed, which doubles the time to start.
_UNUSED_LOCALLY = ("bson", "google.cloud", "pandas", "pymongo")


class _Hider:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name in _UNUSED_LOCALLY:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def run() -> None:
    # A colon marks both gs:// and module:name, which may need any package.
    plain = not any(":" in word or word.startswith("--runner") for word in sys.argv[1:])
    if plain:
        sys.meta_path.insert(0, _Hider())
    gc.set_threshold(200_000)  # importing makes many objects and no garbage
    status = main()
    if plain and not sys.gettrace() and not sys.getprofile():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)  # every file is closed, and freeing the rest piece by piece takes a while
    sys.exit(status)


if __name__ == "__main__":
    run()
