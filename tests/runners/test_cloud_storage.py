"""`greedi select` on object stores: Google's client against the emulator, and Arrow's against an S3 server."""

import itertools

import pytest

from beam_greedi.io import storage
from beam_greedi.io.folder import OutputFolder
from beam_greedi.pipelines.cli import main
from tests.runners.cases import result, upload

pytestmark = pytest.mark.slow


def select(root, output, *words, k=5):
    return main(["select", f"--input={root}/points/*.parquet", f"--output={output}", f"--k={k}", *words])


def test_every_file_travels_despite_503s(inputs, bucket, proxy):
    upload(inputs, bucket)
    requests = itertools.count(1)
    proxy.fail = lambda method, path: 503 if next(requests) % 9 == 0 else None
    for root in (bucket, inputs):
        words = [
            f"--keep={root}/keep.txt",
            f"--target={root}/target.npy",
            "--id_column=name",
            "--assign=true",
        ]
        assert select(root, f"{root}/picks", *words) == 0
    assert next(requests) > 18
    assert result(f"{bucket}/picks") == result(inputs / "picks")
    assert {"report.html", "selection.csv"} < set(result(f"{bucket}/picks"))


def test_every_path_may_be_on_s3(inputs, s3):
    upload(inputs, s3)
    for root in (s3, inputs):
        words = [f"--target={root}/target.npy", "--id_column=name", "--assign=true"]
        assert select(root, f"{root}/first", f"--keep={root}/keep.txt", *words) == 0
        assert select(root, f"{root}/picks", f"--keep={root}/first,{root}/keep.txt", *words) == 0
    assert result(f"{s3}/picks") == result(inputs / "picks")


@pytest.mark.parametrize(
    ("source", "output", "message"),
    [
        ("gs://absent", "{}/picks", "the bucket does not exist"),
        ("{}", "gs://absent/picks", "the bucket does not exist"),
        ("{}/elsewhere", "{}/picks", "match"),
    ],
)
def test_a_wrong_path_is_one_message(source, output, message, inputs, bucket, capsys):
    upload(inputs, bucket)
    assert select(source.format(bucket), output.format(bucket)) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_read_that_is_denied_to_a_worker(inputs, bucket, proxy, capsys):
    upload(inputs, bucket)
    probed = []  # the output folder is probed after the head of the input was read

    def fail(method, path):
        probed.extend([path] * (method == "DELETE"))
        return 403 if probed and "0002.parquet" in path else None

    proxy.fail = fail
    assert select(bucket, f"{bucket}/picks") == 2
    assert "0002.parquet: permission denied" in capsys.readouterr().err.splitlines()[-1]
    assert storage.list_folder(f"{bucket}/picks") == []


def test_a_failed_write_leaves_the_earlier_result_whole(inputs, bucket, proxy):
    assert select(inputs, f"{bucket}/picks") == 0
    earlier, write = result(f"{bucket}/picks"), OutputFolder.stage

    def refused_later(folder, name, data):
        if name == "selection.csv":
            proxy.fail = lambda method, path: 403 if method == "POST" else None
        return write(folder, name, data)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OutputFolder, "stage", refused_later)
        assert select(inputs, f"{bucket}/picks", k=6) == 2
    assert result(f"{bucket}/picks") == earlier


def test_the_command_finishes_a_publication_that_failed_in_the_job(inputs, bucket, proxy):
    assert select(inputs, f"{bucket}/picks") == 0
    refusals = [403]

    def fail(method, path):
        publishing = path.partition("?")[0].endswith("/o/picks%2Fselection.parquet") and "copyTo" in path
        return refusals.pop() if publishing and refusals else None

    proxy.fail = fail
    assert select(inputs, f"{bucket}/picks", k=6) == 0 and not refusals
    assert select(inputs, "local", k=6) == 0
    assert result(f"{bucket}/picks") == result("local")
