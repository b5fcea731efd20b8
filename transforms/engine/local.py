"""Which runs can use a `LocalStore`."""

from typing import Any

from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions

from beam_greedi.io.scratch import scratch_folder

_LOCAL_RUNNERS = ("FnApiRunner", "PrismRunner", "SwitchingDirectRunner")


def stays_here(pipeline: Any) -> bool:
    """Whether the pipeline will run every bundle once, and in this process.

    Prism is a program of its own, but its workers are threads of the process that started it. It splits bundles
    between two elements, and never tries one again.
    """
    runner = pipeline.runner
    repeats = getattr(runner, "_bundle_repeat", 0)  # a debugging aid of the FnApiRunner
    return type(runner).__name__ in _LOCAL_RUNNERS and not repeats and options_stay_here(pipeline.options)


def options_stay_here(options: PipelineOptions) -> bool:
    given = options.get_all_options()
    return not (
        given["direct_running_mode"] == "multi_processing"
        or given["environment_type"] not in (None, "", "LOOPBACK")
        or "use_loopback_process_worker" in (given["experiments"] or ())
        or given["direct_runner_bundle_repeat"]
        or given["streaming"]  # the DirectRunner's streaming engine tries a failed bundle again
        or given["job_endpoint"]  # and so may an unknown job server
    )


def scratch_of(options: PipelineOptions) -> str:
    return scratch_folder(options.view_as(GoogleCloudOptions).temp_location)
