"""Parsing a command line into our options and Beam's."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any, NoReturn

from beam_greedi._version import __version__
from beam_greedi.errors import InputError, unknown
from beam_greedi.pipelines.commands import JOBS, default_metric, options_for, options_of
from beam_greedi.pipelines.help_texts import BEAM_OPTIONS, COMMANDS, DEDUP_MEANINGS, HELP
from beam_greedi.pipelines.options import COPIES, Options, truth
from beam_greedi.pipelines.options import flag as flag

_PARSERS = {option.name: option.metadata["parse"] for option in fields(Options)}
_COLUMNS = 76  # of a command in the help
_KINDS = {int: "a whole number", float: "a number", truth: "true or false"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)


def parser(command: str | None = None) -> argparse.ArgumentParser:
    """A parser that is used only to print a command's help, or that of all, and the version."""
    text = HELP[command]
    tasks = "\n".join(f"  {task}:\n{_wrapped(line)}" for task, line in text.tasks.items())
    result = _Parser(
        prog="greedi",
        usage=f"greedi {text.usage} [options] [Beam options]",
        description=f"{text.description}\n\ntasks:\n{tasks}",
        epilog=BEAM_OPTIONS,
        formatter_class=lambda prog: argparse.RawDescriptionHelpFormatter(prog, max_help_position=32),
        allow_abbrev=False,
        add_help=False,
    )
    defaults = Options(metric=default_metric(command, {}))
    groups: dict[str, Any] = {}
    for option, group, meaning in _described(command):
        if group not in groups:
            groups[group] = result.add_argument_group(group)
        if (default := getattr(defaults, option.name)) is not None:
            meaning += f" (default: {str(default).lower()})"
        groups[group].add_argument(
            flag(option.name), metavar=option.metadata["value"], help=meaning.replace("%", "%%")
        )
    about = result.add_argument_group("about greedi")
    about.add_argument("-h", "--help", action="help", help="show this help")
    about.add_argument(
        "--version", action="version", version=f"greedi {__version__}", help="show the release"
    )
    return result


def _wrapped(line: str) -> str:
    """A command on as many lines as it needs, so that a shell still reads it as one."""
    lines = ["    greedi"]
    for words in re.split(" (?=--)", line):
        if len(lines[-1]) + len(words) > _COLUMNS:
            lines.append("       ")
        lines[-1] += f" {words}"
    return " \\\n".join(lines)


def _described(command: str | None) -> list[tuple[Field[Any], str, str]]:
    """Each option of the command, with its group and its meaning there. The common ones come first."""
    if command is None:
        return []
    options = {option.name: option for option in fields(Options)}
    common = HELP[command].common.split()
    own = DEDUP_MEANINGS if command == "dedup" else {}
    groups = dict.fromkeys(own, COPIES) | dict.fromkeys(common, "common options")
    names = dict.fromkeys([*common, *own, *(options_of(command) if command in JOBS else options)])
    return [
        (
            option,
            groups.get(option.name, option.metadata["group"]),
            own.get(option.name) or option.metadata["help"],
        )
        for option in (options[name] for name in names)
    ]


def parse(words: Sequence[str]) -> tuple[str, Options, list[str]]:
    """The command, our options, and the words that are left for Beam."""
    if asked := [word for word in words if word in ("-h", "--help", "--version")]:
        parser(words[0] if words[0] in COMMANDS else None).parse_args(asked)
    if not words or words[0].startswith("-"):
        raise InputError("name a command first, select, dedup or plan; greedi --help shows how")
    if words[0] not in COMMANDS:
        raise unknown("command", words[0], COMMANDS)
    given: dict[str, Any] = {}
    command, *queue = words
    if command == "plan" and queue and queue[0] in JOBS:
        given["command"] = queue.pop(0)
    rest = []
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
    return command, options_for(None if command == "plan" else command, given), rest


def parsed(name: str, word: str) -> Any:
    try:
        return _PARSERS[name](word)
    except ValueError:
        raise InputError(f"{flag(name)} takes {_KINDS[_PARSERS[name]]}, not {word!r}") from None
