"""Beam's side of the command line: its options, its runners and its way of reporting errors."""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from typing import Any, NoReturn

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    DirectOptions,
    GoogleCloudOptions,
    PipelineOptions,
    StandardOptions,
)

from beam_greedi.errors import InputError, unknown
from beam_greedi.pipelines.arguments import flag
from beam_greedi.pipelines.options import Options
from beam_greedi.transforms.parcel import in_one_process

_LOCAL_RUNNER = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"
_WORKER_ERROR = re.compile(r"InputError: (.*?)(?: \[while running .*)?$", re.MULTILINE)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def add_value_provider_argument(self, *names: str, **settings: Any) -> None:
        self.add_argument(*names, **settings)


def pipeline_options(words: Sequence[str]) -> PipelineOptions:
    """Refuses any word that Beam does not know."""
    if not words:
        return PipelineOptions([])
    parser = _Parser(allow_abbrev=False, add_help=False, conflict_handler="resolve")
    for group in PipelineOptions.__subclasses__():
        group._add_argparse_args(parser)
    known = {name for action in parser._actions for name in action.option_strings}
    spelt = []
    for word in words:
        head, equals, value = word.partition("=")
        underscored = "--" + head[2:].replace("-", "_")
        spelt.append(underscored + equals + value if head[:2] == "--" and underscored in known else word)
    _, strange = parser.parse_known_args(spelt)
    if strange and not strange[0].startswith("-"):
        raise InputError(f"unexpected {strange[0]!r}: quote a glob, or a value that holds spaces")
    if strange:
        raise unknown(
            "option", strange[0].partition("=")[0], [*(flag(each.name) for each in fields(Options)), *known]
        )
    return PipelineOptions(spelt)


def is_local(options: PipelineOptions) -> bool:
    """Whether the run stays on this machine's in-memory engine."""
    runner = (options.view_as(StandardOptions).runner or "FnApi").lower().rpartition(".")[2]
    return runner.removesuffix("runner") in ("fnapi", "direct", "prism")


def only_builds(options: PipelineOptions) -> bool:
    """Whether running the pipeline just writes its graph, as a Flex Template's launcher asks."""
    return bool(
        options.view_as(GoogleCloudOptions).template_location or options.get_all_options().get("dry_run")
    )


@contextmanager
def running(options: PipelineOptions) -> Iterator[beam.Pipeline]:
    """A pipeline to build on, which runs when the block ends. A worker's InputError comes out as one."""
    direct, runner = options.view_as(DirectOptions), options.view_as(StandardOptions).runner
    alone = (
        runner is None
        and direct.direct_running_mode == "in_memory"
        and not direct.direct_runner_bundle_repeat
    )
    with in_one_process() if alone else nullcontext():
        try:
            pipeline = beam.Pipeline(runner or _LOCAL_RUNNER, options)
        except ValueError as error:
            raise InputError(" ".join(str(error).split())) from error
        yield pipeline
        try:
            result = pipeline.run()
            if not only_builds(options) and (state := result.wait_until_finish()) not in ("DONE", None):
                raise RuntimeError(f"the job ended in the state {state}")
        except Exception as error:
            if found := _WORKER_ERROR.findall(f"{type(error).__name__}: {error}"):
                raise InputError(found[-1]) from error
            raise
