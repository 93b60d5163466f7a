"""Write the man pages, cfs.1 and one for each command, into a folder. They are made from what --help says."""

from __future__ import annotations

import argparse
import re
import textwrap
from pathlib import Path

from .. import __version__
from .outline import Argument, Command, outline

EXAMPLES = """  cfs man ~/.local/share/man/man1
  cfs man /usr/local/share/man/man1"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="made if need be")


def run(args: argparse.Namespace) -> None:
    from . import build_parser

    folder = Path(args.folder)
    folder.mkdir(parents=True, exist_ok=True)
    for command in outline(build_parser(), summary="a transparent compressed filesystem").with_descendants():
        (folder / f"{_name(command.words)}.1").write_text(_page(command), encoding="utf-8")


def _name(words: tuple[str, ...]) -> str:
    return "-".join(["cfs", *words])


def _page(command: Command) -> str:
    name = _name(command.words)
    parents = [_name(command.words[:depth]) for depth in range(len(command.words))]
    sections = {
        "NAME": [f"{_escape(name)} \\- {_escape(command.summary)}"],
        "SYNOPSIS": [_synopsis(command)],
        "DESCRIPTION": _prose(command.description),
        "COMMANDS": [
            f".TP\n\\fB{_escape(_name(child.words))}\\fR(1)\n{_escape(child.summary)}"
            for child in command.children
        ],
        "ARGUMENTS": [_item(one) for one in command.positionals if one.help or one.choices],
        "OPTIONS": [_item(one) for one in command.options],
        "EXAMPLES": _prose(command.examples),
        "SEE ALSO": [", ".join(f"\\fB{_escape(parent)}\\fR(1)" for parent in parents)] if parents else [],
    }
    lines = [f'.TH {_escape(name.upper())} 1 "" "cfs {__version__}" "cfs manual"', ".nh", ".ad l"]
    for title, body in sections.items():
        lines += [f".SH {title}", *body] if body else []
    return "\n".join(lines) + "\n"


def _synopsis(command: Command) -> str:
    parts = [f"\\fB{' '.join(['cfs', *command.words])}\\fR", "[\\fIOPTION\\fR...]"]
    for one in command.positionals:
        shown = f"\\fI{one.value}\\fR{'...' * one.repeats}"
        parts.append(f"[{shown}]" if one.is_optional else shown)
    return " ".join(parts + ["\\fICOMMAND\\fR ..."] * bool(command.children))


def _item(argument: Argument) -> str:
    flags = ", ".join(f"\\fB{_escape(flag)}\\fR" for flag in argument.flags)
    head = " ".join(filter(None, [flags, argument.value and f"\\fI{argument.value}\\fR"]))
    choices = f"one of: {', '.join(argument.choices)}" if argument.choices and not argument.is_path else ""
    return f".TP\n{head}\n{_escape('; '.join(filter(None, [argument.help, choices])))}"


def _prose(text: str) -> list[str]:
    """A paragraph with indented lines is a table or an example, and keeps its layout."""
    return [
        f".PP\n.nf\n{_escape(textwrap.dedent(part))}\n.fi"
        if re.search(r"^ ", part, re.M)
        else f".PP\n{_escape(part)}"
        for part in text.split("\n\n")
        if part
    ]


def _escape(text: str) -> str:
    """Left alone, roff prints these as typographer's signs, which can't be pasted into a shell."""
    signs = {"\\": "\\e", "-": "\\-", "'": "\\(aq", "`": "\\(ga", "~": "\\(ti", "^": "\\(ha"}
    return re.sub(r"^\.", r"\\&.", text.translate(str.maketrans(signs)), flags=re.M)
