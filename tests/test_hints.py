"""A command that a message suggests can be pasted into a shell, whatever the store is called."""

import ast
import os
import re
import subprocess

import pytest

from cfs.cli import COMMANDS
from cfs.text import quoted

from .support import PROJECT, cfs

SOURCES = sorted((PROJECT / "cfs").rglob("*.py"))
COMMAND = rf"(?<!a )\bcfs ({'|'.join(COMMANDS)})\b"


@pytest.mark.parametrize(
    "name", [b"plain", b"my files", b"it's $HOME", b"a\\b", b"\xff 'x'\n", "né".encode()]
)
def test_a_shell_reads_a_quoted_name_as_it_was(name):
    assert subprocess.check_output(["bash", "-c", f"printf %s {quoted(name)}"]) == name


def test_a_hint_works_on_a_name_with_spaces(tmp_path):
    store = tmp_path / "my store's name"
    hint = cfs("stats", store, status=1).stderr.partition("to make one: cfs ")[2]
    words = subprocess.check_output(["bash", "-c", f"printf '%s\\0' {hint}"]).split(b"\0")[:-1]
    cfs(*words)
    assert words == [b"init", os.fsencode(store)]


def test_every_name_in_a_suggested_command_is_quoted():
    bare = []
    for path in SOURCES:
        for text in (
            node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.JoinedStr)
        ):
            before = ""
            for part in text.values:
                if isinstance(part, ast.Constant):
                    before += part.value
                elif re.search(COMMAND + r"[^`;,]*$", before) and not ast.unparse(part.value).startswith(
                    "quoted("
                ):
                    bare.append(f"{path.name}:{part.lineno}")
    assert not bare


def test_no_suggested_command_lacks_its_store():
    cut_short = re.compile(r'(run|:) cfs (?!status|codecs)[a-z]+( --repair| -o ro)?"[,)]')
    assert not [path.name for path in SOURCES if cut_short.search(path.read_text())]
