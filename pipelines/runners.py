"""Beam's side of the command line: its options, its runners and its way of reporting errors."""

import argparse
import logging
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from difflib import get_close_matches
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    DebugOptions,
    GoogleCloudOptions,
    PipelineOptions,
    PortableOptions,
    SetupOptions,
    StandardOptions,
    TypeOptions,
    WorkerOptions,
)
from apache_beam.runners.worker import statesampler

from beam_greedi.errors import InputError, unknown
from beam_greedi.pipelines import flink, spark
from beam_greedi.pipelines.arguments import flag
from beam_greedi.pipelines.options import Options
from beam_greedi.pipelines.remote import RemoteJob, has_ended
from beam_greedi.transforms.engine.lifetime import scratch_of, stays_here
from beam_greedi.transforms.engine.local_store import LocalStore
from beam_greedi.transforms.engine.removal import remove_after_reading
from beam_greedi.transforms.engine.shared_store import SharedStore
from beam_greedi.transforms.engine.store import Store, kept_in
from beam_greedi.transforms.s3_options import refuse_s3_options

_LOCAL_RUNNER = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"
_ENGINES = {"flink": flink, "spark": spark}  # whose job servers have options that Python does not declare
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_WORKER_ERROR = re.compile(r"InputError: (.*?)(?: \[while running .*)?$", re.MULTILINE)
_UNFIT_WORKER = "Process died with exit code 78"  # see templates/worker.py
_OTHER_BEAM = re.compile(r"(?:Submission|Runtime) environment: \S*beam_python([\d.]+)_sdk:([\w.]*\w)")

# Beam warns as it stops a job server at exit. With no handler left by then, that would follow our last line.
logging.getLogger("apache_beam.utils.subprocess_server").addHandler(logging.NullHandler())


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def add_value_provider_argument(self, *names: str, **settings: Any) -> None:
        self.add_argument(*names, **settings)


class _ViewsKept(PipelineOptions):
    """Beam asks for a view of the options several times for each step, and would parse them again every time."""

    def view_as(self, kind: Any) -> Any:
        views = self.__dict__.setdefault("_views", {})
        if kind not in views:
            views[kind] = super().view_as(kind)
        return views[kind]

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {name: value for name, value in state.items() if name != "_views"}


def pipeline_options(words: Sequence[str], size: int | None = None) -> PipelineOptions:
    """Refuses any word that neither Beam nor the chosen runner knows. `size` is the input's, in bytes."""
    words, given = _checked(words) if words else ([], {})
    if size is not None and (engine := _ENGINES.get(_kind(given.get("runner")))):
        words += engine.further_options(given, size)
    options = _ViewsKept(words)
    setup = options.view_as(SetupOptions)
    # Dataflow's default would ship the launching script's globals, which no step needs.
    setup.save_main_session = bool(setup.save_main_session)
    return options


def _checked(words: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """The words as Beam spells them, and their values."""
    parser = _Parser(allow_abbrev=False, add_help=False, conflict_handler="resolve")
    declared = {kind: _declare(parser, engine) for kind, engine in _ENGINES.items()}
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
    refuse_s3_options(vars(given))
    if (chosen := _kind(given.runner)) != "portable":
        names = {word.partition("=")[0] for word in spelt} - declared.get(chosen, set())
        for kind, own in declared.items():
            if stray := names & own:
                engine = kind.title()
                raise InputError(f"{min(stray)} is an option of {engine}'s: add --runner={engine}Runner")
    return spelt, vars(given)


def _declare(parser: _Parser, engine: ModuleType) -> set[str]:
    """Adds the options of an engine's job server, and gives their flags."""
    actions = [parser.add_argument(f"--{name}", type=int) for name in engine.NUMBERS.split()]
    actions += [parser.add_argument(f"--{name}") for name in engine.TEXTS.split()]
    actions += [parser.add_argument(f"--{name}", action="store_true") for name in engine.SWITCHES.split()]
    return {f"--{action.dest}" for action in actions}


def _kind(runner: str | None) -> str:
    return (runner or _LOCAL_RUNNER).lower().rpartition(".")[2].removesuffix("runner")


def is_local(options: PipelineOptions) -> bool:
    """Whether the run stays on this machine."""
    return _kind(options.view_as(StandardOptions).runner) in ("fnapi", "direct", "prism")


def spills(options: PipelineOptions) -> bool:
    """Whether the run stays in this process, where rows that do not fit the memory go to scratch files."""
    return is_local(options) and stays_here(options)


def uses_shared_folder(options: PipelineOptions) -> bool:
    """Whether the run goes through a job server, whose runner would take a task's whole output onto Java's heap."""
    return _kind(options.view_as(StandardOptions).runner) in (*_ENGINES, "portable")


def _outlives_us(options: PipelineOptions) -> bool:
    given = options.get_all_options()
    engine = _ENGINES.get(_kind(given["runner"]))
    in_here = given["environment_type"] == "LOOPBACK" or (engine and engine.is_embedded(given))
    return not in_here


def only_builds(options: PipelineOptions) -> bool:
    """Whether running the pipeline just writes its graph, as a Flex Template's launcher asks."""
    return bool(
        options.view_as(GoogleCloudOptions).template_location or options.get_all_options().get("dry_run")
    )


@contextmanager
def running(
    options: PipelineOptions,
    memory: int | None = None,
    shared: str | None = None,
    tell: Callable[[str], None] = lambda line: None,
) -> Iterator[beam.Pipeline]:
    """A pipeline to build on, which runs when the block ends. A worker's InputError comes out as one.

    On Flink and Spark, large values wait in the folder `shared`. The caller removes it, except on `StillRunning`.
    """
    runner = options.view_as(StandardOptions).runner
    if _kind(runner) == "dataflow" and not only_builds(options):
        _check_workers(options)
    _check_image(options)
    if uses_shared_folder(options):
        options.view_as(DebugOptions).add_experiment(f"greedi_launched_with={beam.__version__}/{_PYTHON}")
    if spills(options):  # every value is a parcel, and checking that takes a tenth of a short run
        options.view_as(TypeOptions).pipeline_type_check = False
    try:
        pipeline = beam.Pipeline(runner or _LOCAL_RUNNER, options)
    except ValueError as error:
        raise InputError(" ".join(str(error).split())) from error
    store = _store(options, memory, shared)
    with kept_in(store), ExitStack() as stack:
        stack.callback(store.clear)
        yield pipeline
        if isinstance(store, LocalStore):
            stack.enter_context(_quick_stages())
        if isinstance(store, SharedStore) and store.removes:
            remove_after_reading(pipeline, store.folder)
        try:
            # Beam's trial translation of the graph, there and back, drops the composites' display data.
            result = pipeline.run(test_runner_api=False)
            if not only_builds(options):
                _wait(result, options, tell)
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
            if found := _WORKER_ERROR.findall(text):
                raise InputError(found[-1]) from error
            if len(versions := _OTHER_BEAM.findall(text)) > 1:
                raise _other_beam(*versions[1]) from error
            if _UNFIT_WORKER in text:
                raise InputError(
                    f"the workers lack beam-greedi, or have another Beam or Python: this command has Beam "
                    f"{beam.__version__} on Python {_PYTHON}, and the first python on each machine's PATH must too"
                ) from error
            raise


@contextmanager
def _quick_stages() -> Iterator[None]:
    """After each stage, Beam waits until the thread that samples its steps' times wakes up, for up to 200 ms.

    A run has about a hundred stages, and Beam has no option for a shorter period.
    """
    usual = statesampler.StateSampler
    statesampler.StateSampler = partial(usual, sampling_period_ms=2)
    try:
        yield
    finally:
        statesampler.StateSampler = usual


def _store(options: PipelineOptions, memory: int | None, shared: str | None) -> Store:
    if shared and uses_shared_folder(options):
        # A job that is saved as a jar can be run many times.
        return SharedStore(shared, removes=not options.view_as(PortableOptions).output_executable_path)
    return LocalStore(memory, scratch_of(options)) if spills(options) else Store()


def _wait(result: Any, options: PipelineOptions, tell: Callable[[str], None]) -> None:
    job = None if is_local(options) or not _outlives_us(options) else RemoteJob.of(result, options)
    try:
        if job:
            tell(job.greeting)
        state = result.wait_until_finish()
    except BaseException as error:
        if job and (isinstance(error, KeyboardInterrupt) or not has_ended(result)):
            raise job.left(error) from error
        raise
    if state not in ("DONE", None):
        raise RuntimeError(f"the job ended in the state {state}")


def _check_workers(options: PipelineOptions) -> None:
    """Dataflow would start its machines before it found out."""
    setup, image = options.view_as(SetupOptions), options.view_as(WorkerOptions).sdk_container_image
    if not (image or setup.setup_file or setup.extra_packages or setup.requirements_file):
        raise InputError("Dataflow's workers need beam-greedi: add --sdk_container_image or --setup_file")


def _check_image(options: PipelineOptions) -> None:
    """The name of one of Beam's own images tells its versions. Other workers refuse their first bundle."""
    image = "" if is_local(options) else options.view_as(WorkerOptions).sdk_container_image or ""
    found = re.search(r"beam_python(\d+\.\d+)_sdk:(\d+\.\d+\.\d+)$", image)
    if found and found.groups() != (_PYTHON, beam.__version__):
        raise _other_beam(*found.groups())


def _other_beam(python: str, version: str) -> InputError:
    return InputError(
        f"the workers have Beam {version} on Python {python}, and this command has Beam {beam.__version__} on "
        f"Python {_PYTHON}. They must agree: pip install apache-beam=={version} under Python {python}"
    )
