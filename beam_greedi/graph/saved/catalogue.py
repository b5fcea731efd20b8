"""Which of an index's graphs fits a run, and which are no longer worth keeping."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from beam_greedi.graph.saved.files import Files
from beam_greedi.graph.saved.folder import (
    MANIFEST,
    FolderName,
    Manifest,
    NewerFormatError,
    NewGraph,
    Recipe,
    SavedGraph,
)
from beam_greedi.runtime.sizes import sizes

KEPT_GRAPHS = 4  # of each kind
# Until then, an unfinished folder may belong to a run that is still going.
_ABANDONED_AFTER = timedelta(days=7)

_UNFINISHED = "the saved graph was never finished"
_DAMAGED = "the saved graph is damaged"
_NEWER = "the saved graph has the format of a later release"


@dataclass(frozen=True)
class Entry:
    """A graph's folder. It has either a `graph` whose files are all there, or a `fault`."""

    folder: str
    name: FolderName
    graph: SavedGraph | None
    fault: str | None


def entries_in(files: Files) -> list[Entry]:
    """The newest first."""
    folders: dict[str, dict[str, int]] = defaultdict(dict)
    for path, size in files.sizes().items():
        folder, _, name = path.partition("/")
        folders[folder][name] = size
    entries = [
        Entry(folder, parsed, *_opened(files, folder, listed))
        for folder, listed in folders.items()
        if (parsed := FolderName.parse(folder))
    ]
    return sorted(entries, key=lambda entry: (entry.name.started, entry.folder), reverse=True)


def _opened(files: Files, folder: str, listed: dict[str, int]) -> tuple[SavedGraph | None, str | None]:
    if MANIFEST not in listed or (data := files.read(f"{folder}/{MANIFEST}")) is None:
        return None, _UNFINISHED
    try:
        graph = SavedGraph(files, folder, Manifest.parse(data))
    except NewerFormatError:
        return None, _NEWER
    except ValueError:
        return None, _DAMAGED
    # A listing is no snapshot: another run may have finished this folder while it was being made.
    if graph.has_sizes(listed) or graph.has_sizes(files.sizes(folder)):
        return graph, None
    return None, _DAMAGED


def find(files: Files, recipe: Recipe) -> tuple[SavedGraph | NewGraph, str | None]:
    """The graph of this recipe. Or else a folder for it, and why no saved graph fits, if there are any."""
    entries = entries_in(files)
    alike = [entry for entry in entries if entry.name.kind == recipe.kind]
    damaged = []
    for entry in alike:
        if entry.graph and entry.graph.manifest.recipe == recipe:
            if _seems_sound(entry.graph):
                return entry.graph, None
            damaged.append(entry.folder)
    new = NewGraph(files, FolderName.new(recipe.kind), recipe, tuple(damaged))
    if damaged:
        return new, _DAMAGED
    if not alike:
        return new, "the saved graphs are of other kinds" if entries else None
    if alike[0].fault:
        return new, alike[0].fault
    differences = [_differences(entry.graph.manifest.recipe, recipe) for entry in alike if entry.graph]
    fewest = min(differences, key=len)
    return new, f"the saved graph has {' and '.join(fewest)}"


def _seems_sound(graph: SavedGraph) -> bool:
    """One step cannot read all of a large graph. Its checksums are compared only when the workers load it."""
    total = sum(entry["bytes"] for entry in graph.manifest.files.values())
    return total > sizes().checked_index_bytes or graph.has_checksums()


def _differences(saved: Recipe, wanted: Recipe) -> list[str]:
    """A fingerprint changes with the normalization and the seed, and the spec with the input. Only causes are named."""
    found = [
        f"another {what} ({getattr(saved, name)})"
        for name, what in {"metric": "metric", "normalize": "normalization", "seed": "seed"}.items()
        if getattr(saved, name) != getattr(wanted, name)
    ]
    if saved.rows != wanted.rows:
        found.append(f"another input (of {saved.rows:,} rows)")
    elif not found and saved.fingerprint != wanted.fingerprint:
        found.append("another input (as many rows, but other vectors or ids)")
    if found:
        return found
    names = [name for name in saved.spec | wanted.spec if saved.spec.get(name) != wanted.spec.get(name)]
    return [f"other settings ({names[0]}: {saved.spec.get(names[0])}, not {wanted.spec.get(names[0])})"]


def remove_stale(new: NewGraph) -> None:
    """Keeps the newest few graphs of each kind, and whatever a later release or a running job has written."""
    alike = 1
    for entry in entries_in(new.files):
        if entry.folder == new.folder:
            continue
        stale = entry.fault == _DAMAGED or entry.folder in new.replaces
        if entry.fault == _UNFINISHED:
            stale = datetime.now(UTC) - entry.name.started > _ABANDONED_AFTER
        elif entry.graph and not stale and entry.name.kind == new.recipe.kind:
            alike += 1
            stale = alike > KEPT_GRAPHS
        if stale:
            new.files.delete(f"{entry.folder}/{MANIFEST}")  # first, so that no run starts on what is left
            new.files.delete(entry.folder)
