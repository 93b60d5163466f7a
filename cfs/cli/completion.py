"""Print a script that has a shell complete cfs's commands, flags and their values."""

import argparse

EXAMPLES = """  source <(cfs completion bash)
  cfs completion bash >/etc/bash_completion.d/cfs"""

# With no reply, bash completes file names.
_BASH = """_cfs() {{
    local word=${{COMP_WORDS[COMP_CWORD]}} words=
    case "$COMP_CWORD ${{COMP_WORDS[1]}} ${{COMP_WORDS[COMP_CWORD - 1]}} $word" in
{cases}
    esac
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}}
complete -o default -o bashdefault -F _cfs cfs"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=("bash",))


def run(args: argparse.Namespace) -> None:
    from .. import codecs
    from . import COMMANDS, build_parser

    parser = build_parser()
    commands = next(a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    cases = {"'1 '*' -'*": _flags(parser), "'1 '*": list(COMMANDS)}
    for name, command in commands.items():
        cases[f"*' {name} '*' -'*"] = _flags(command)
        for action in command._actions:
            if values := codecs.names() if action.dest == "codec" else action.choices:
                for before in action.option_strings or [name]:
                    cases[f"*' {name} {before} '*"] = list(values)
    lines = [f"        {pattern}) words='{' '.join(words)}' ;;" for pattern, words in cases.items()]
    print(_BASH.format(cases="\n".join(lines)))


def _flags(parser: argparse.ArgumentParser) -> list[str]:
    return [flag for a in parser._actions if a.help != argparse.SUPPRESS for flag in a.option_strings]
