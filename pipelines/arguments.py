"""Parsing a command line into our options and Beam's."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NoReturn

from beam_greedi._version import __version__
from beam_greedi.errors import InputError, unknown
from beam_greedi.pipelines.options import Options, truth

_COMMANDS = {
    "select": "pick a subset and write it to a folder",
    "plan": "show what select would do, without running",
}
_PARSERS = {option.name: option.metadata["parse"] for option in fields(Options)}
_KINDS = {int: "a whole number", float: "a number", truth: "true or false"}
_EPILOG = """\
Any Beam option passes through, such as --runner=FlinkRunner. Hyphens and underscores both work.

examples:
  greedi select --input embeddings.parquet --output picks --k 100
  greedi select --input 'gs://bucket/train/*.parquet' --output gs://bucket/picks --k 10% --id-column id
  greedi select --input shops.csv --output picks --features lat,lon --metric haversine --budget rent=9000
  greedi select --input baskets.dat --output picks --k 50 --keep earlier/selection.parquet
  greedi plan --input embeddings.parquet --k 1000
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)


def parser() -> argparse.ArgumentParser:
    """A parser that is used only to print the help and the version. `parse` reads the options."""
    result = _Parser(
        prog="greedi",
        usage="greedi {select,plan} --input PATH --output DIR --k N [options] [Beam options]",
        description="Picks a small, representative subset of data too large for one machine.\n\ncommands:\n"
        + "\n".join(f"  {name:8}{text}" for name, text in _COMMANDS.items()),
        epilog=_EPILOG,
        formatter_class=lambda prog: argparse.RawDescriptionHelpFormatter(prog, max_help_position=32),
        allow_abbrev=False,
    )
    result.add_argument("--version", action="version", version=f"greedi {__version__}")
    groups: dict[str, Any] = {}
    for option in fields(Options):
        about = option.metadata
        if about["group"] not in groups:
            groups[about["group"]] = result.add_argument_group(about["group"])
        default = "" if option.default is None else f" (default: {str(option.default).lower()})"
        text = (about["help"] + default).replace("%", "%%")
        groups[about["group"]].add_argument(flag(option.name), metavar=about["value"], help=text)
    return result


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse(words: Sequence[str]) -> tuple[str, Options, list[str]]:
    """The command, our options, and the words that are left for Beam."""
    if asked := [word for word in words if word in ("-h", "--help", "--version")]:
        parser().parse_args(asked)
    if not words or words[0].startswith("-"):
        raise InputError("name a command first, select or plan; greedi --help shows how")
    if words[0] not in _COMMANDS:
        raise unknown("command", words[0], _COMMANDS)
    given: dict[str, Any] = {}
    rest, queue = [], list(words[1:])
    while queue:
        word = queue.pop(0)
        head, equals, value = word.partition("=")
        name = head[2:].replace("-", "_")
        if not word.startswith("--") or name not in _PARSERS:
            rest.append(word)
            continue
        if not equals and queue and not queue[0].startswith("--"):
            value = queue.pop(0)
        if not value:
            raise InputError(
                f"{flag(name)} needs a value" + (": true or false" if _PARSERS[name] is truth else "")
            )
        if name in given:
            raise InputError(f"{flag(name)} is given twice")
        given[name] = parsed(name, value)
    return words[0], Options(**given), rest


def parsed(name: str, word: str) -> Any:
    try:
        return _PARSERS[name](word)
    except ValueError:
        raise InputError(f"{flag(name)} takes {_KINDS[_PARSERS[name]]}, not {word!r}") from None
