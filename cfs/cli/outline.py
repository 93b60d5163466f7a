"""The commands and their arguments as plain values, read from the parser, for completion and the man pages."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import NamedTuple


class Argument(NamedTuple):
    flags: tuple[str, ...]
    """Empty for a positional one."""
    value: str
    """The name of its value, or "" for a switch."""
    help: str
    choices: tuple[str, ...]
    is_path: bool
    is_optional: bool
    repeats: bool


class Command(NamedTuple):
    words: tuple[str, ...]
    """Those after `cfs`."""
    summary: str
    description: str
    examples: str
    arguments: list[Argument]
    children: list[Command]

    @property
    def options(self) -> list[Argument]:
        return [argument for argument in self.arguments if argument.flags]

    @property
    def positionals(self) -> list[Argument]:
        return [argument for argument in self.arguments if not argument.flags]

    def with_descendants(self) -> Iterator[Command]:
        yield self
        for child in self.children:
            yield from child.with_descendants()


def outline(parser: argparse.ArgumentParser, words: tuple[str, ...] = (), summary: str = "") -> Command:
    arguments, children = [], []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for choice in action._choices_actions:
                children.append(
                    outline(action.choices[choice.dest], (*words, choice.dest), choice.help or "")
                )
        elif action.help != argparse.SUPPRESS:
            arguments.append(_argument(action))
    examples = (parser.epilog or "").removeprefix("examples:\n")
    return Command(words, summary, parser.description or "", examples, arguments, children)


def _argument(action: argparse.Action) -> Argument:
    from .. import codecs
    from ..config.source import SHIPPED

    known = {"codec": codecs.names(), "config": SHIPPED}
    choices = tuple(known.get(action.dest) or action.choices or ())
    value = "" if action.nargs == 0 else str(action.metavar or action.dest.upper())
    return Argument(
        tuple(action.option_strings),
        value,
        (action.help or "").replace("%%", "%"),
        choices,
        is_path=value in ("DIR", "STORE", "TARGET", "PATH", "DEST", "F"),
        is_optional=action.nargs in ("?", "*"),
        repeats=action.nargs in ("*", "+") or isinstance(action, argparse._AppendAction),
    )
