"""The output folder, where a new result replaces the earlier one as a whole or not at all."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field

from beam_greedi.io import storage

SUMMARY = "summary.json"
_FILES = ("selection.parquet", "selection.csv", "report.html", "skipped.csv")
_ASSIGNMENTS = "assignments"
_FOLDERS = (_ASSIGNMENTS, "selection.parquet")


@dataclass(frozen=True)
class OutputFolder:
    """Workers `stage` files out of sight, then one step calls `publish`.

    Wherever `summary.json` exists, the files beside it are whole and belong to it.
    """

    path: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", storage.absolute(self.path))

    def check(self) -> None:
        """Raise InputError now, not after the work, if the result could not be written."""
        storage.check_writable(self.path)

    def stage(self, name: str, data: bytes) -> str:
        """Write one file of the new result, and return its name for `publish`."""
        storage.write_bytes(self._staged(name), data)
        return name

    def publish(self, names: Iterable[str], summary: bytes) -> None:
        """Make the staged files `names` the result. A repeat finishes what an earlier call began."""
        names = set(names)
        waiting = names.intersection(storage.list_folder(self._staged()))
        placed = names - waiting
        if placed and not (self._began(summary) and all(storage.exists(self._final(n)) for n in placed)):
            raise FileNotFoundError(f"{self._staged(min(placed))} was removed before it could be published")
        self.stage(SUMMARY, summary)

        parts = [
            f"{folder}/{name}" for folder in _FOLDERS for name in storage.list_folder(self._final(folder))
        ]
        ours = dict.fromkeys([SUMMARY, *_FILES, *parts, *sorted(waiting)])
        earlier = [name for name in ours if name not in placed and storage.exists(self._final(name))]
        storage.delete(self._staged(".earlier"))
        # The old summary leaves first and the new one arrives last.
        _move_all(
            [(self._final(name), self._staged(".earlier", name)) for name in earlier]
            + [(self._staged(name), self._final(name)) for name in [*sorted(waiting), SUMMARY]]
        )
        if parts and not storage.list_folder(self._final(_ASSIGNMENTS)):
            storage.delete(self._final(_ASSIGNMENTS))
        self.discard()

    def discard(self) -> None:
        """Remove whatever was staged."""
        storage.delete(self._staged())

    def _began(self, summary: bytes) -> bool:
        """Whether an earlier attempt at publishing this result can have moved some of its files in."""
        if storage.exists(self._final(SUMMARY)):
            return storage.read_bytes(self._final(SUMMARY)) == summary
        return storage.exists(self._staged(SUMMARY))

    def _final(self, name: str) -> str:
        return storage.join(self.path, name)

    def _staged(self, *names: str) -> str:
        return storage.join(self.path, f".staging-{self.token}", *names)


def _move_all(moves: list[tuple[str, str]]) -> None:
    """Make every move, or undo them in reverse. Each target is free by the time of its move."""
    begun = []
    try:
        for move in moves:
            begun.append(move)  # before the move, since Ctrl-C can arrive right after it
            storage.move(*move)
    except BaseException:
        for source, target in reversed(begun):
            if storage.exists(target):
                storage.move(target, source)
        raise
