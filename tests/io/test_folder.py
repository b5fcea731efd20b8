import itertools
import pickle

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


@pytest.mark.parametrize("how", ["disk full", "ctrl-c after the move", "killed"])
def test_a_failure_at_any_move(tmp_path, monkeypatch, how):
    move = storage.move
    for step in range(len(OLD) + len(NEW) + 2):
        path, calls = str(tmp_path / str(step)), itertools.count()
        run(OutputFolder(path), OLD, b"old")

        def failing(source, target, step=step, calls=calls):
            call = next(calls)
            if (call == step and how == "disk full") or (call >= step and how == "killed"):
                raise OSError(how)
            move(source, target)
            if call == step:
                raise KeyboardInterrupt

        folder = OutputFolder(path)
        with monkeypatch.context() as patch, pytest.raises((OSError, KeyboardInterrupt)):
            patch.setattr(storage, "move", failing)
            run(folder, NEW, b"new")
        assert visible(path) == result(OLD, b"old") or (
            how == "killed" and "summary.json" not in visible(path)
        )
        folder.publish(NEW, b"new")
        assert contents(path) == result(NEW, b"new")


def test_a_refused_write_on_cloud_storage_leaves_the_earlier_result(bucket, proxy):
    run(OutputFolder(bucket), OLD, b"old")
    proxy.fail = lambda method, path: 403 if "copyTo" in path and "/o/selection.csv?" in path else None
    with pytest.raises(InputError, match="permission denied"):
        run(OutputFolder(bucket), NEW, b"new")
    assert visible(bucket) == result(OLD, b"old")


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
