import contextlib
import itertools
import pickle
import threading

import numpy as np
import pytest

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.folder import OutputFolder

OLD = ["selection.parquet", "skipped.csv", "assignments/part-0.parquet", "assignments/part-1.parquet"]
NEW = ["selection.parquet", "selection.csv", "assignments/part-0.parquet"]


def run(folder, names, content):
    folder.publish([folder.stage(name, content) for name in names], content)


def result(names, content):
    return dict.fromkeys([*names, "summary.json"], content)


def contents(path):
    return {name: storage.read_bytes(f"{path}/{name}") for name in storage.list_folder(path)}


def visible(path):
    return {name: data for name, data in contents(path).items() if not name.startswith(".")}


def test_a_result_replaces_the_earlier_one_and_nothing_else(root):
    storage.write_bytes(f"{root}/notes.txt", b"mine")
    run(OutputFolder(root), OLD, b"old")
    run(OutputFolder(root), NEW, b"new")
    assert contents(root) == result(NEW, b"new") | {"notes.txt": b"mine"}


def test_retries_and_later_runs_with_the_same_token(root):
    folder = OutputFolder(root)
    folder.stage(OLD[0], b"from a failed attempt")
    run(pickle.loads(pickle.dumps(folder)), OLD, b"old")
    folder.publish(OLD, b"old")
    assert contents(root) == result(OLD, b"old")
    run(folder, NEW, b"new")
    assert contents(root) == result(NEW, b"new")


def test_a_discarded_result_is_never_published(root):
    run(OutputFolder(root), OLD, b"old")
    folder = OutputFolder(root)
    folder.stage(OLD[0], b"new")
    folder.discard()
    with pytest.raises(FileNotFoundError):
        folder.publish(OLD[:1], b"new")
    assert contents(root) == result(OLD, b"old")


def test_no_empty_folder_is_left(tmp_path):
    run(OutputFolder(str(tmp_path)), OLD, b"old")
    run(OutputFolder(str(tmp_path)), OLD[:1], b"new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["selection.parquet", "summary.json"]


REQUESTS = (
    "list_folder",
    "version_of",
    "read_bytes",
    "write_bytes",
    "copy",
    "delete_file",
    "delete",
    "prune",
)
IN_PARTS = ["selection.parquet/part-0.parquet", "selection.parquet/part-1.parquet"]


@contextlib.contextmanager
def before_each_request(hook):
    def hooked(request):
        return lambda *arguments: (hook(), request(*arguments))[1]

    with pytest.MonkeyPatch.context() as patch:
        for name in REQUESTS:
            patch.setattr(storage, name, hooked(getattr(storage, name)))
        patch.setattr(storage, "each", lambda _, request, items: list(map(request, items)))
        yield


def staged(path, old=OLD, new=NEW):
    run(OutputFolder(path), old, b"old")
    folder = OutputFolder(path)
    for name in new:
        folder.stage(name, b"new")
    return folder


def whole_or_no_summary(path, old, new):
    found = visible(path)
    return "summary.json" not in found or found in (result(old, b"old"), result(new, b"new"))


@pytest.mark.parametrize(("old", "new"), [(OLD, NEW), (OLD, IN_PARTS), (IN_PARTS, NEW)])
@pytest.mark.parametrize("then", ["retry", "give up"])
def test_a_failure_at_any_request(tmp_path, old, new, then):
    for step in itertools.count():
        folder, calls = staged(path := str(tmp_path / str(step)), old, new), itertools.count()

        def fail(step=step, calls=calls):
            if next(calls) >= step:
                raise KeyboardInterrupt

        with before_each_request(fail), contextlib.suppress(KeyboardInterrupt):
            folder.publish(new, b"new")
            break
        assert whole_or_no_summary(path, old, new)
        if then == "retry":
            folder.publish(new, b"new")
        folder.discard()
        assert contents(path) in [result(new, b"new")] + [result(old, b"old")] * (then != "retry")
    assert step > 20


class Attempt(threading.Thread):
    """A call of `publish` that makes a request only when it is told to."""

    def __init__(self, folder, names):
        super().__init__(target=self.publish, args=(folder, names), daemon=True)
        self.go, self.waits = threading.Semaphore(0), threading.Semaphore(0)
        self.ended, self.killed, self.error = False, False, None
        self.start()
        self.waits.acquire()

    def publish(self, folder, names):
        try:
            folder.publish(names, b"new")
        except BaseException as error:
            self.error = error
        self.ended = True
        self.waits.release()

    @staticmethod
    def pause():
        if isinstance(attempt := threading.current_thread(), Attempt):
            attempt.waits.release()
            attempt.go.acquire()
            if attempt.killed:
                raise KeyboardInterrupt

    def step(self, count):
        while count and not self.ended:
            self.go.release()
            self.waits.acquire()
            count -= 1


def interleave(path, turns, new, kill):
    folder = staged(path, OLD, new)
    with before_each_request(Attempt.pause):
        attempts = Attempt(folder, new), Attempt(folder, new)
        for attempt, count in zip(itertools.cycle(attempts), turns):
            attempt.step(count)
            assert whole_or_no_summary(path, OLD, new), turns
        attempts[0].killed = kill
        for attempt in attempts:
            attempt.step(-1)
    assert not attempts[1].error and (kill or not attempts[0].error), turns
    assert visible(path) == result(new, b"new"), turns


@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.parametrize("new", [NEW, IN_PARTS])
@pytest.mark.slow
def test_two_attempts_in_any_order_leave_the_whole_result(tmp_path, new, kill):
    random = np.random.default_rng(0)
    overtaken = [(first, -1, then) for first in range(45) for then in (1, 3)]
    mixed = [random.integers(1, most, 12).tolist() for most in (6, 12, 30) for _ in range(15)]
    for number, turns in enumerate(overtaken + mixed):
        interleave(str(tmp_path / str(number)), turns, new, kill)


def test_an_overtaken_attempt_on_every_store(root):
    for first in (3, 12, 22, 30):
        interleave(f"{root}/{first}", (first, -1), NEW, kill=False)


def test_a_selection_in_parts_replaces_a_single_file_and_back(root):
    for names in OLD, IN_PARTS, NEW:
        run(OutputFolder(root), names, content := str(names).encode())
        assert contents(root) == result(names, content)


def test_requests_to_an_object_store_overlap(bucket, proxy):
    names, waiting = (
        [f"assignments/part-{number}.parquet" for number in range(4)],
        threading.Barrier(4, timeout=30),
    )
    proxy.fail = lambda method, path: (
        ("copyTo" in path or method == "DELETE") and "part-" in path and waiting.wait() * 0
    )
    run(OutputFolder(bucket), names, b"new")
    assert not waiting.broken and contents(bucket) == result(names, b"new")


def test_a_refused_write_on_cloud_storage_leaves_the_earlier_result(bucket, proxy):
    folder = staged(bucket)
    proxy.fail = lambda method, path: 403 if "copyTo" in path and "/o/selection.csv?" in path else None
    with pytest.raises(InputError, match="permission denied"):
        folder.publish(NEW, b"new")
    folder.discard()
    assert contents(bucket) == result(OLD, b"old")


def test_check_leaves_nothing_and_refuses_a_file(root, tmp_path):
    OutputFolder(f"{root}/a/b").check()
    assert not storage.list_folder(root) and not list(tmp_path.iterdir())
    storage.write_bytes(f"{root}/file", b"")
    with pytest.raises(InputError, match="is a file"):
        OutputFolder(f"{root}/file").check()


def test_check_refuses_what_cannot_be_written(tmp_path, bucket, proxy):
    (tmp_path / "file").touch()
    proxy.fail = lambda method, path: 403 if method == "POST" else None
    for path in f"{tmp_path}/file/out", f"{bucket}/out":
        with pytest.raises(InputError, match=f"cannot write (to )?{path}: "):
            OutputFolder(path).check()
