"""The `greedi` command."""

import logging
import sys
from collections.abc import Sequence

from beam_greedi.errors import InputError
from beam_greedi.pipelines.arguments import parse
from beam_greedi.pipelines.options import Options


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 when done, 2 for bad input or options, 1 for anything else."""
    options = Options()
    try:
        command, options, rest = parse(sys.argv[1:] if arguments is None else arguments)
        _run(command, options, rest)
    except InputError as error:
        print(f"greedi: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("greedi: interrupted", file=sys.stderr)
        return 1
    except Exception as error:
        if options.verbose:
            raise
        print(f"greedi: {type(error).__name__}: {error}\n(--verbose true shows more)", file=sys.stderr)
        return 1
    return 0


def _run(command: str, options: Options, rest: list[str]) -> None:
    logging.basicConfig(level=logging.INFO, handlers=None if options.verbose else [logging.NullHandler()])
    from beam_greedi.pipelines.runners import pipeline_options
    from beam_greedi.pipelines.select import select
    from beam_greedi.pipelines.task import prepare

    beam_options = pipeline_options(rest)
    task = prepare(options)
    if summary := select(task, beam_options):
        print(
            {name: summary[name] for name in ("size", "value", "loss", "certificate", "guarantee", "shards")}
        )
