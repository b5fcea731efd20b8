"""Playing the Flex Template's launcher, against the Cloud Storage emulator."""

import os

from beam_greedi.io import storage


def launcher_words(bucket):
    """What the launcher adds to the parameters. The last two keep it off the network, and quick."""
    return [
        "--runner=DataflowRunner",
        "--project=a-project",
        "--region=us-central1",
        "--job_name=greedi",
        f"--template_location={bucket}/launch/job_object",
        f"--staging_location={bucket}/staging",
        f"--temp_location={bucket}/temp",
        "--service_account_email=worker@a-project.example",
        '--labels={"goog-dataflow-provided-template-type":"flex"}',
        "--max_num_workers=4",
        "--machine_type=n2-standard-4",
        "--no_use_public_ips",
        "--experiments=use_runner_v2",
        "--sdk_container_image=images.example/greedi:1",
        "--no_auth",
        "--experiments=disable_logging_submission_environment",
    ]


def without_credentials(folder):
    """An environment in which Beam cannot look for credentials, which it would do at Google's metadata address."""
    (folder / "hiding").mkdir()
    (folder / "hiding" / "google_auth_httplib2.py").write_text("raise ImportError")
    return os.environ | {"PYTHONPATH": str(folder / "hiding")}


def staged(bucket, name):
    (path,) = (path for path in storage.list_folder(f"{bucket}/staging") if path.endswith(name))
    return storage.read_bytes(f"{bucket}/staging/{path}")
