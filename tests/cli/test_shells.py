"""Completion in the real shells, and the man pages in man."""

import os
import subprocess

import pytest

from cfs.cli import COMMANDS, build_parser, main
from cfs.cli.outline import outline

from ..fuse.programs import need, sh

pytestmark = pytest.mark.once
CASES = {
    "": list(COMMANDS),
    "um": ["umount"],
    "--v": ["--version"],
    "mount a b --no": ["--no-recompress"],
    "mount --s": [],
    "mount --driver ": ["auto", "kernel", "fusepy", "pyfuse3"],
    "recompress a --codec lzs": ["lzss", "lzss-max"],
    "completion ": ["bash", "zsh", "fish"],
    "snapshot d": ["delete", "diff"],
    "snapshot list a --j": ["--json"],
    "convert some": ["something"],
}

# zsh completes only on a terminal, so this types at one, and has `compadd` write down what matches.
ZSH = r"""
zmodload zsh/zpty
zpty shell zsh -f -i
zpty -w shell 'autoload -U compinit; fpath=($PWD $fpath); compinit -u -D; source ./recorder'
for typed in "$@"; do zpty -w -n shell "cfs $typed"$'\t'; done
zpty -w shell exit
while zpty -r shell line; do :; done
"""
RECORDER = r"""
compadd() {
    if (( ${@[(I)-[OAD]]} == 0 )); then
        local -a found; builtin compadd -O found "$@"; print -rn -- "$found " >>offered
    fi
    builtin compadd "$@"
}
try() { zle complete-word; BUFFER=; print >>offered }
zle -N try; bindkey '^I' try; unsetopt auto_list auto_menu
"""


def in_bash(script, folder):
    (folder / "script").write_text(script)
    ask = 'COMP_WORDS=(cfs {}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); _cfs; echo "${{COMPREPLY[@]}}"'
    lines = [ask.format(typed + "''") for typed in CASES]
    return sh("\n".join(["source ./script", *lines, "echo end"]), folder).splitlines()[:-1]


def in_zsh(script, folder):
    (folder / "_cfs").write_text(script)
    (folder / "recorder").write_text(RECORDER)
    subprocess.run(["zsh", "-fc", ZSH, "zsh", *CASES], cwd=folder, check=False, timeout=60)
    return (folder / "offered").read_text().splitlines()


def in_fish(script, folder):
    lines = [f"echo (complete -C 'cfs {typed}' | cut -f1)" for typed in CASES]
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder / ".home")}
    command = ["fish", "-N", "-c", "\n".join([script, *lines])]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True, timeout=60).splitlines()


@pytest.mark.parametrize(("shell", "ask"), [("bash", in_bash), ("zsh", in_zsh), ("fish", in_fish)])
def test_shell_completes(shell, ask, tmp_path, capsys):
    need(shell)
    main(["completion", shell])
    (tmp_path / "something").mkdir()
    offered = [{word.rstrip("/") for word in line.split()} for line in ask(capsys.readouterr().out, tmp_path)]
    expected = CASES | ({"convert some": []} if shell == "bash" else {})  # readline itself offers files then
    assert dict(zip(CASES, offered, strict=True)) == {typed: set(words) for typed, words in expected.items()}


def test_every_command_has_a_man_page_with_all_its_flags(tmp_path):
    need("man")
    main(["man", str(tmp_path / "man1")])
    commands = list(outline(build_parser()).with_descendants())
    assert {"cfs.1", "cfs-snapshot-restore.1"} < set(os.listdir(tmp_path / "man1"))
    pages = "".join(page.read_text() for page in (tmp_path / "man1").iterdir())
    shown = subprocess.run(
        ["man", "--warnings", "-l", "-"], input=pages, capture_output=True, text=True, check=True
    )
    assert not shown.stderr
    for command in commands:
        assert " ".join(["cfs", *command.words, "[OPTION...]"]) in shown.stdout
        assert all(flag in shown.stdout for option in command.options for flag in option.flags)
