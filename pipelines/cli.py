"""The `greedi` command. Its imports come late, so that help and most mistakes are answered without Beam."""

import functools
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from beam_greedi.errors import InputError, NotPublished, StillRunning
from beam_greedi.pipelines.arguments import parse
from beam_greedi.pipelines.options import Options
from beam_greedi.pipelines.terminal import libraries_log, showing_progress

if TYPE_CHECKING:
    from beam_greedi.pipelines.forecast import Machine


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 when done, 2 for bad input or options, 1 for anything else."""
    options = Options()
    try:
        command, options, rest = parse(sys.argv[1:] if arguments is None else arguments)
        with _interruptible(), libraries_log(options.verbose):
            lines = _plan(options, rest) if command == "plan" else _select(options, rest)
    except InputError as error:
        return _fail(2, str(error))
    except (NotPublished, StillRunning) as error:
        return _fail(1, str(error))
    except KeyboardInterrupt:
        return _fail(1, "interrupted")
    except Exception as error:
        if options.verbose:
            raise
        cause = str(error).partition(" [while running")[0].strip().rpartition("\n")[2]
        return _fail(1, f"{type(error).__name__}: {cause} (--verbose true shows more)")
    print(*lines, sep="\n")
    return 0


def _fail(status: int, message: str) -> int:
    print("greedi:", *message.splitlines(), file=sys.stderr)
    return status


@contextmanager
def _interruptible() -> Iterator[None]:
    """Makes SIGTERM act like Ctrl-C, and raises KeyboardInterrupt for both even if Beam wraps the error."""
    received = []

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {n: signal.signal(n, interrupt) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    try:
        yield
    except Exception as error:
        if received and not isinstance(error, NotPublished | StillRunning):
            raise KeyboardInterrupt from error
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _beam_options(words: list[str], size: int | None = None) -> Any:
    from beam_greedi.pipelines.runners import pipeline_options

    return pipeline_options(words, size)


def _machine(beam_options: Any) -> "Machine | None":
    """This machine if the run is local, or None if it goes to a cluster."""
    from beam_greedi.io.scratch import scratch_folder
    from beam_greedi.pipelines.forecast import Machine

    if beam_options is None:
        return Machine(scratch_folder(None))
    from beam_greedi.pipelines.runners import is_local, spills
    from beam_greedi.transforms.engine.lifetime import scratch_of

    if not is_local(beam_options):
        return None
    return Machine(scratch_of(beam_options) if spills(beam_options) else None)


def _plan(options: Options, rest: list[str]) -> list[str]:
    from beam_greedi.pipelines.forecast import Forecast
    from beam_greedi.pipelines.task import prepare

    machine = _machine(_beam_options(rest) if rest else None)
    return Forecast.of(prepare(options)).plan(machine)


def _select(options: Options, rest: list[str]) -> list[str]:
    from beam_greedi.io.folder import OutputFolder
    from beam_greedi.io.scratch import remove_abandoned
    from beam_greedi.pipelines import sentences
    from beam_greedi.pipelines.forecast import Forecast
    from beam_greedi.pipelines.task import prepare
    from beam_greedi.plans.planner import with_plan_named

    # Parse Beam's options first: a misspelt option of ours lands among them, and explains why one is missing.
    beam_options = _beam_options(rest) if rest else None
    machine = _machine(beam_options)
    runner = beam_options and beam_options.get_all_options()["runner"]
    if options.output and (options.keep or options.avoid):  # which may name the run's own folder
        OutputFolder(options.output).recover()
    task = prepare(options)
    if options.output is None:
        raise InputError("--output is required")
    folder = OutputFolder(options.output)
    folder.check()
    forecast = Forecast.of(task)
    forecast.check_plan()
    if machine:
        if machine.scratch:
            remove_abandoned(machine.scratch)  # before the free space is measured
        forecast.check_resources(machine)
    if forecast.uncertainty == 1:
        task = replace(task, settings=with_plan_named(task.problem, task.settings, forecast.rows))
    print(*forecast.briefing(), sep="\n", file=sys.stderr)
    if not machine:
        beam_options = _beam_options(rest, task.dataset.bytes)
        print(f"Note: {runner} shows the stages in its own console, and can cancel the job", file=sys.stderr)
        if options.memory:
            print(f"Note: --memory limits only a local run, not the workers of {runner}", file=sys.stderr)

    tell = functools.partial(print, file=sys.stderr, flush=True)
    first = "Starting" if machine else f"Running on {runner}"
    # Other workers print tracebacks.
    is_quiet = machine and machine.scratch and runner in (None, "FnApiRunner")
    with showing_progress(first, options.verbose, mute_stderr=not is_quiet):
        from beam_greedi.pipelines.select import select

        summary = select(task, folder, beam_options if rest else _beam_options([]), tell)
    if summary is None:
        return [f"The job's graph is built. When it runs, it writes to {options.output}"]
    tables = "selection.parquet and dropped.parquet" if options.command == "dedup" else "selection.parquet"
    return [
        f"{sentences.headline(summary)}.",
        *sentences.findings(summary),
        f"The result is in {options.output}: open report.html there, or read {tables}.",
        *([f"The same rows are in {options.export}, as the input has them."] if options.export else []),
        *(f"Warning: {warning}" for warning in summary["warnings"]),
    ]
