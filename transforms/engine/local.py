"""Which runners stay in this process, so that their steps can share a `LocalStore`."""

from typing import Any

from apache_beam.options.pipeline_options import DirectOptions, GoogleCloudOptions, PortableOptions

from beam_greedi.io.scratch import scratch_folder
from beam_greedi.transforms.engine.local_store import LocalStore


def _is_direct(pipeline: Any) -> bool:
    return type(pipeline.runner).__name__ in ("FnApiRunner", "SwitchingDirectRunner")


def shares_cores(pipeline: Any) -> bool:
    """On a cluster the runner gives each core a bundle of its own, which leaves room for one thread each."""
    return not _is_direct(pipeline) or pipeline.options.view_as(DirectOptions).direct_num_workers != 1


def shares_memory(options: Any) -> bool:
    """Whether a local runner with these options runs each bundle once, in this process."""
    direct = options.view_as(DirectOptions)
    return (
        direct.direct_running_mode != "multi_processing"
        and not direct.direct_runner_bundle_repeat
        and options.view_as(PortableOptions).environment_type in (None, "", "LOOPBACK")
    )


def scratch_of(options: Any) -> str:
    return scratch_folder(options.view_as(GoogleCloudOptions).temp_location)


def local_store(pipeline: Any, memory: int | None) -> LocalStore | None:
    fits = _is_direct(pipeline) and shares_memory(pipeline.options)
    return LocalStore(memory, scratch_of(pipeline.options)) if fits else None
