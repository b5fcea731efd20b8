"""Each way to install gives a package that runs the main job. `make test-install` runs these."""

import os
import re
import shutil
import subprocess
import sys
import venv

import pytest

from beam_greedi.pipelines.cli import main
from tests.runners.cases import result
from tests.runners.cluster import ROOT
from tests.runners.launcher import launcher_words, staged, without_credentials

pytestmark = pytest.mark.install

JOB = ["select", "--input=points", "--k=5", "--shards=2"]


def run(*command, **settings):
    return subprocess.run(
        command, check=True, timeout=900, stdout=subprocess.PIPE, text=True, **settings
    ).stdout


def clean_environment(folder):
    venv.create(folder, with_pip=True)
    return folder / "bin"


def reinstall(scripts, source):
    run(scripts / "pip", "uninstall", "--yes", "beam-greedi")
    run(scripts / "pip", "install", "--no-deps", source)


def check(*greedi):
    run(*greedi, *JOB, "--output=installed")
    assert main([*JOB, "--output=checkout"]) == 0
    installed, checkout = result("installed"), result("checkout")
    assert installed.keys() == checkout.keys()
    # Other releases of NumPy may round otherwise.
    assert [row["id"] for row in installed["selection.parquet"]] == [
        row["id"] for row in checkout["selection.parquet"]
    ]


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy to build in, without the leavings of earlier builds."""
    ignored = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, tmp_path_factory.mktemp("copy") / "checkout", ignore=ignored)


@pytest.fixture(scope="module")
def wheel(checkout, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, checkout)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def scripts(wheel, tmp_path_factory):
    """Of an environment that has only what the wheel asks for."""
    folder = tmp_path_factory.mktemp("environment")
    scripts = clean_environment(folder)
    run(scripts / "pip", "install", "--no-compile", wheel)
    yield scripts
    shutil.rmtree(folder)


def test_the_wheel_runs_outside_the_checkout(scripts, wheel, inputs):
    reinstall(scripts, wheel)
    check(scripts / "greedi")
    # Users' own projects have modules of these names.
    assert not [
        *scripts.parent.glob("lib/*/site-packages/transforms"),
        *scripts.parent.glob("lib/*/*/pipelines"),
    ]


def test_python_started_in_the_root_of_a_checkout(scripts, checkout, inputs):
    words = ["select", f"--input={inputs}/points", "--k=5", f"--output={inputs}/picks"]
    run(scripts / "python", "-m", "beam_greedi.pipelines", *words, cwd=checkout)
    assert len(result("picks")["selection.parquet"]) == 5


def test_a_git_url(scripts, checkout, inputs):
    git = ["git", "-C", checkout, "-c", "user.name=Test", "-c", "user.email=test@example.com"]
    shutil.copy(ROOT / ".gitignore", checkout)
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Everything", "--no-gpg-sign"]):
        run(*git, *words)
    reinstall(scripts, f"git+{checkout.as_uri()}")
    check(scripts / "greedi")


def test_the_source_distribution_that_setup_file_stages(scripts, checkout, inputs, bucket, tmp_path):
    words = [*JOB, "--output=picks", f"--setup_file={checkout}/setup.py", *launcher_words(bucket)]
    run(sys.executable, "-m", "beam_greedi.pipelines", *words, env=without_credentials(tmp_path))
    (tmp_path / "workflow.tar.gz").write_bytes(staged(bucket, "workflow.tar.gz"))
    reinstall(scripts, tmp_path / "workflow.tar.gz")
    check(scripts / "greedi")


def test_the_steps_of_the_dockerfile(checkout, inputs, bucket, tmp_path):
    """An environment with `apache-beam[gcp]` stands for the base image, and a folder for its WORKDIR."""
    scripts, image = clean_environment(tmp_path / "base"), tmp_path / "template"
    shell = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}", "PIP_COMPILE": "false"}
    beam = re.search(r"apache-beam==(.*)", (checkout / "templates" / "requirements.txt").read_text())[1]
    run(scripts / "pip", "install", "--no-compile", f"apache-beam[gcp]=={beam}")
    dockerfile = (checkout / "templates" / "Dockerfile").read_text()
    for step, rest in re.findall(r"^(COPY|RUN) (?!--from)(.*)", dockerfile, re.MULTILINE):
        if step == "RUN":
            run("sh", "-c", rest, cwd=image, env=shell)
            continue
        *sources, target = rest.split()
        (image / target).mkdir(parents=True, exist_ok=True)
        for source in (checkout / name for name in sources):
            run("cp", "-R", f"{source}/." if source.is_dir() else source, image / target)

    run(scripts / "pip", "check")
    entry = image / re.search(r"FLEX_TEMPLATE_PYTHON_PY_FILE=/template/(.*)", dockerfile)[1]
    words = [*JOB[1:], "--output=picks", *launcher_words(bucket)]
    run(scripts / "python", entry, *words, env=without_credentials(tmp_path))
    assert b"Solve each shard" in staged(bucket, "pipeline.pb")
    check(scripts / "greedi")
    shutil.rmtree(tmp_path / "base")
