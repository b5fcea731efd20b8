"""Beam's side of the command line: its options, its runners and its way of reporting errors."""

import argparse
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from difflib import get_close_matches
from typing import Any, NoReturn

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    GoogleCloudOptions,
    PipelineOptions,
    SetupOptions,
    StandardOptions,
    WorkerOptions,
)

from beam_greedi.errors import InputError, unknown
from beam_greedi.pipelines.arguments import flag
from beam_greedi.pipelines.options import Options
from beam_greedi.transforms.local import local_store, shares_memory
from beam_greedi.transforms.parcel import kept_in

_LOCAL_RUNNER = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"
_WORKER_ERROR = re.compile(r"InputError: (.*?)(?: \[while running .*)?$", re.MULTILINE)

# Flink's job server declares these, and the Python SDK learns of them only as it submits a job.
_FLINK_NUMBERS = """
    auto_watermark_interval checkpoint_timeout_millis checkpointing_interval environment_expiration_millis
    execution_retry_delay file_input_split_max_size_m_b job_check_interval_in_secs latency_tracking_interval
    max_bundle_size max_bundle_time_mills min_pause_between_checkpoints num_concurrent_checkpoints
    number_of_execution_retries shutdown_sources_after_idle_ms source_static_split_threshold_mb
"""
_FLINK_TEXTS = """
    checkpointing_mode execution_mode_for_batch flink_conf_dir report_checkpoint_duration savepoint_path
    semi_persist_dir state_backend state_backend_factory state_backend_storage_path
"""
_FLINK_SWITCHES = """
    allow_non_restored_state attached_mode auto_balance_write_files_sharding_enabled disable_metrics
    enable_stable_input_drain externalized_checkpoints_enabled fail_on_checkpointing_errors faster_copy
    finish_bundle_before_checkpointing force_slot_sharing_group force_unaligned_checkpoint_enabled
    load_balance_bundles object_reuse operator_chaining re_iterable_group_by_key_result retain_docker_containers
    retain_externalized_checkpoints_on_cancellation unaligned_checkpoint_enabled use_data_stream_for_batch
"""

# Beam warns as it stops a job server at exit. With no handler left by then, that would follow our last line.
logging.getLogger("apache_beam.utils.subprocess_server").addHandler(logging.NullHandler())


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def add_value_provider_argument(self, *names: str, **settings: Any) -> None:
        self.add_argument(*names, **settings)


def pipeline_options(words: Sequence[str]) -> PipelineOptions:
    """Refuses any word that neither Beam nor the chosen runner knows."""
    options = PipelineOptions(_checked(words) if words else [])
    setup = options.view_as(SetupOptions)
    # Dataflow's default would ship the launching script's globals, which no step needs.
    setup.save_main_session = bool(setup.save_main_session)
    return options


def _checked(words: Sequence[str]) -> list[str]:
    """The words as Beam spells them."""
    parser = _Parser(allow_abbrev=False, add_help=False, conflict_handler="resolve")
    for name in _FLINK_NUMBERS.split():
        parser.add_argument(f"--{name}", type=int)
    for name in _FLINK_TEXTS.split():
        parser.add_argument(f"--{name}")
    for name in _FLINK_SWITCHES.split():
        parser.add_argument(f"--{name}", action="store_true")
    flinks = set(parser._option_string_actions)
    for group in PipelineOptions.__subclasses__():
        group._add_argparse_args(parser)
    known, ours = parser._option_string_actions, [flag(each.name) for each in fields(Options)]
    spelt = []
    for word in words:
        head, equals, value = word.partition("=")
        underscored = "--" + head[2:].replace("-", "_")
        spelt.append(underscored + equals + value if head[:2] == "--" and underscored in known else word)
    given, strange = parser.parse_known_args(spelt)
    for word in strange:
        name = word.partition("=")[0]
        if not word.startswith("-"):
            raise InputError(f"unexpected {word!r}: quote a glob, or a value that holds spaces")
        # Google's launcher may add options that this version of Beam lacks, and nobody can take them away.
        if not given.template_location or get_close_matches(name, [*ours, *known], cutoff=0.85):
            raise unknown("option", name, [*ours, *known])
    stray = flinks.intersection(word.partition("=")[0] for word in spelt)
    if stray and _kind(given.runner) not in ("flink", "portable"):
        raise InputError(f"{min(stray)} is an option of Flink's: add --runner=FlinkRunner")
    return spelt


def _kind(runner: str | None) -> str:
    return (runner or _LOCAL_RUNNER).lower().rpartition(".")[2].removesuffix("runner")


def is_local(options: PipelineOptions) -> bool:
    """Whether the run stays on this machine's in-memory engine."""
    return _kind(options.view_as(StandardOptions).runner) in ("fnapi", "direct", "prism")


def spills(options: PipelineOptions) -> bool:
    """Whether the run stays in this process, where rows that do not fit the memory go to scratch files."""
    return _kind(options.view_as(StandardOptions).runner) in ("fnapi", "direct") and shares_memory(options)


def only_builds(options: PipelineOptions) -> bool:
    """Whether running the pipeline just writes its graph, as a Flex Template's launcher asks."""
    return bool(
        options.view_as(GoogleCloudOptions).template_location or options.get_all_options().get("dry_run")
    )


@contextmanager
def running(options: PipelineOptions, memory: int | None = None) -> Iterator[beam.Pipeline]:
    """A pipeline to build on, which runs when the block ends. A worker's InputError comes out as one."""
    runner = options.view_as(StandardOptions).runner
    if _kind(runner) == "dataflow" and not only_builds(options):
        _check_workers(options)
    try:
        pipeline = beam.Pipeline(runner or _LOCAL_RUNNER, options)
    except ValueError as error:
        raise InputError(" ".join(str(error).split())) from error
    store = local_store(pipeline, memory)
    with kept_in(store), ExitStack() as stack:
        if store:
            stack.callback(store.clear)
        yield pipeline
        try:
            # Beam's trial translation of the graph, there and back, drops the composites' display data.
            result = pipeline.run(test_runner_api=False)
            if not only_builds(options) and (state := result.wait_until_finish()) not in ("DONE", None):
                raise RuntimeError(f"the job ended in the state {state}")
        except Exception as error:
            if found := _WORKER_ERROR.findall(f"{type(error).__name__}: {error}"):
                raise InputError(found[-1]) from error
            raise


def _check_workers(options: PipelineOptions) -> None:
    """Dataflow would start its machines before it found out."""
    setup, image = options.view_as(SetupOptions), options.view_as(WorkerOptions).sdk_container_image
    if not (image or setup.setup_file or setup.extra_packages or setup.requirements_file):
        raise InputError("Dataflow's workers need beam-greedi: add --sdk_container_image or --setup_file")
