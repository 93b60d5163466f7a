"""Help, version, plain output and completion."""

import shlex
import subprocess
import sys

import pytest

from cfs import __version__, codecs
from cfs.cli import COMMANDS, build_parser

from ..support import cfs, cfs_json, environment, open_volume, put, text


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "cfs", "--help"]
    report = subprocess.run(command, env=environment(), capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "cfs.cli" in imported
    light = ("cfs.buckets", "cfs.cli", "cfs.errors", "cfs.text")
    assert not {name for name in imported if name.startswith("cfs.") and not name.startswith(light)}
    assert not imported & {"sqlite3", "yaml", "tqdm", "fuse", "ctypes", "logging", "dataclasses"}


def test_version_is_the_packages():
    assert cfs("--version").stdout == f"cfs {__version__}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    lines = capsys.readouterr().out.partition("examples:\n")[2].splitlines()
    examples = [
        line.strip().split("   ")[0].split(">")[0] for line in lines if line.startswith(f"  cfs {command}")
    ]
    assert examples
    for example in examples:
        assert build_parser().parse_args(shlex.split(example, comments=True)[1:]).command == command


@pytest.mark.parametrize("command", ["fsck", "recompress", "stats", "du"])
def test_piped_output_has_no_colour_and_no_bars(store, command):
    with open_volume(store) as volume:
        put(volume, "f", text(20_000))
    done = cfs(command, store)
    assert done.stdout
    assert "\x1b" not in done.stdout
    assert done.stderr == ""


def test_codecs_lists_every_codec_in_both_forms():
    assert [codec["name"] for codec in cfs_json("codecs")["codecs"]] == list(codecs.names())
    assert set(codecs.names()) <= set(cfs("codecs").stdout.split())


def test_init_makes_a_private_store_with_the_block_size_asked_for(tmp_path):
    cfs("init", tmp_path / "new", "--block-size", "1M")
    assert (tmp_path / "new").stat().st_mode & 0o777 == 0o700
    with open_volume(tmp_path / "new") as volume:
        assert volume.store.block_size == 1 << 20
