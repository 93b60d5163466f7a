"""Print a script that has a shell complete cfs's commands, flags and their values."""

from __future__ import annotations

import argparse
import re
import shlex

from .outline import Argument, Command, outline

EXAMPLES = """  source <(cfs completion bash)
  cfs completion zsh >"${fpath[1]}/_cfs"
  cfs completion fish >~/.config/fish/completions/cfs.fish"""

# With no reply, bash completes file names.
_BASH = """_cfs() {{
    local word=${{COMP_WORDS[COMP_CWORD]}} words=
    case "${{COMP_WORDS[*]:1:COMP_CWORD-1}} |$word" in
{cases}
    esac
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}}
complete -o default -o bashdefault -F _cfs cfs"""

_ZSH_PARENT = """{name}() {{
    local curcontext=$curcontext state state_descr line
    local -A opt_args
    local -a choices=({choices})
    _arguments -C {options} '1: :{{_describe command choices}}' '*:: :->rest' && return
    [[ $state == rest ]] && (( $+functions[{name}_$words[1]] )) && {name}_$words[1]
}}"""
_ZSH_END = """if [[ $funcstack[1] == _cfs ]]; then _cfs "$@"; else compdef _cfs cfs; fi"""

# `__cfs_after WORD...` holds if the line begins with those words, and `__cfs_at` if it has no others yet.
_FISH_START = """function __cfs_at
    set -l words (commandline -opc)
    test "$words[2..-1]" = "$argv"
end
function __cfs_after
    set -l words (commandline -opc)
    string match -q -- "$argv *" "$words[2..-1] "
end
complete -c cfs -f"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=("bash", "zsh", "fish"))


def run(args: argparse.Namespace) -> None:
    from . import build_parser

    commands = list(outline(build_parser()).with_descendants())
    print({"bash": _bash, "zsh": _zsh, "fish": _fish}[args.shell](commands))


def _bash(commands: list[Command]) -> str:
    cases: dict[str, list[str]] = {}
    for command in reversed(commands):  # the longest prefix first
        prefix = f"'{' '.join(command.words)} '"
        for option in command.options:
            cases |= {f"{prefix}*'{flag} |'*": list(option.choices) for flag in option.flags if option.value}
        cases[f"{prefix}{'*' if command.words else ''}'|-'*"] = [f for o in command.options for f in o.flags]
        first = [word for argument in command.positionals[:1] for word in argument.choices]
        cases[f"{prefix}'|'*"] = first + [child.words[-1] for child in command.children]
    lines = [f"        {pattern}) words='{' '.join(words)}' ;;" for pattern, words in cases.items()]
    return _BASH.format(cases="\n".join(lines))


def _zsh(commands: list[Command]) -> str:
    functions = []
    for command in commands:
        name = "_".join(["_cfs", *command.words])
        specs = " \\\n        ".join(shlex.quote(s) for one in command.arguments for s in _zsh_specs(one))
        if command.children:
            choices = " ".join(shlex.quote(f"{c.words[-1]}:{c.summary}") for c in command.children)
            functions.append(_ZSH_PARENT.format(name=name, choices=choices, options=specs))
        else:
            functions.append(f"{name}() {{\n    _arguments {specs}\n}}")
    return "\n\n".join(["#compdef cfs", *functions, _ZSH_END])


def _zsh_specs(argument: Argument) -> list[str]:
    sources = [f"compadd {' '.join(argument.choices)}"] * bool(argument.choices) + [
        "_files"
    ] * argument.is_path
    action = f"{{{'; '.join(sources)}}}" if sources else " "
    value, star = f":{argument.value}:{action}" if argument.value else "", "*" * argument.repeats
    if not argument.flags:
        return [f"{star or ':' * argument.is_optional}{value}"]
    text = re.sub(r"([\[\]:\\])", r"\\\1", argument.help)
    return [f"{star}{flag}[{text}]{value}" for flag in argument.flags]


def _fish(commands: list[Command]) -> str:
    def quote(text: str) -> str:
        return "'" + re.sub(r"(['\\])", r"\\\1", text) + "'"

    lines = [_FISH_START]
    for command in commands:
        words = " ".join(command.words)
        at = f"complete -c cfs -n '__cfs_at {words}'"
        after = at if command.children else f"complete -c cfs -n '__cfs_after {words}'"
        lines += [f"{at} -a {child.words[-1]} -d {quote(child.summary)}" for child in command.children]
        for one in command.arguments:
            parts = [f"-l {flag[2:]}" if flag.startswith("--") else f"-s {flag[1:]}" for flag in one.flags]
            parts += ["-r" if one.is_path else "-x"] * bool(one.flags and one.value) + ["-F"] * one.is_path
            parts += [f"-a {quote(' '.join(one.choices))}"] * bool(one.choices)
            if parts:
                lines.append(" ".join([after, *parts, *[f"-d {quote(one.help)}"] * bool(one.flags)]))
    return "\n".join(dict.fromkeys(lines))
