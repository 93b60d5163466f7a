"""The set-up script, run in a copy of the checkout with stand-ins for apt-get and Python."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

TOOLS = Path(__file__).parents[2] / "tools"
STAND_INS = {
    "sudo": 'exec "$@"',
    "apt-get": 'echo "apt-get $*" >>"$LOG"',
    "apt-cache": '[ "$2" = libfuse2t64 ] || echo "  Candidate: 1.0"',
    "dpkg-query": 'case "$*" in *"$MISSING"*) echo "not-installed " ;; *) echo "installed " ;; esac',
    "python3": '[ "$2" != venv ] || { mkdir -p "$4/bin"; cp "$PYTHON" "$4/bin"; touch "$4/bin/pip"; }',
    "python": 'echo "$PWD: python $*" >>"$LOG"',
}


@pytest.fixture
def mount(tmp_path):
    """Give a function that runs tools/mount and returns the commands that it ran."""
    shutil.copytree(TOOLS, tmp_path / "a checkout/tools")
    (tmp_path / "a checkout/cfs/codecs").mkdir(parents=True)
    for name in ("pyproject.toml", "setup.py", "cfs/codecs/kernel.h", "cfs/codecs/_native.any.so"):
        (tmp_path / "a checkout" / name).touch()
    for name, script in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    def run(missing="nothing", path=os.environ["PATH"]):
        log = tmp_path / "log"
        log.write_text("")
        env = {
            "PATH": f"{tmp_path}:{path}",
            "HOME": tmp_path,
            "LOG": log,
            "MISSING": missing,
            "PYTHON": tmp_path / "python",
        }
        subprocess.run(["a checkout/tools/mount", "store", "dir"], cwd=tmp_path, env=env, check=True)
        return log.read_text().splitlines()

    return run


def test_a_second_run_only_mounts_and_keeps_the_working_directory(mount, tmp_path):
    assert "pip install" in mount()[0]
    assert mount() == [f"{tmp_path}: python -m cfs mount store dir"]


def test_a_changed_header_builds_the_extension_once(mount, tmp_path):
    mount()
    (tmp_path / "a checkout/cfs/codecs/kernel.h").write_text("/* changed */")
    assert "build_ext" in mount()[0]
    assert len(mount()) == 1


def test_a_missing_package_is_announced_and_installed_by_the_name_it_has_here(mount, capfd):
    assert "apt-get -qq install --no-install-recommends libfuse2" in mount(missing="libfuse2")
    assert "apt-get: libfuse2t64 or libfuse2\n" in capfd.readouterr().err


def test_the_command_is_put_on_the_path_or_else_the_way_is_shown(mount, tmp_path, capfd):
    mount()
    command = tmp_path / "a checkout/.venv/bin/cfs"
    command.touch(0o755)
    mount(path="/usr/bin:/bin")
    assert "export PATH=" in capfd.readouterr().err
    mount(path=f"{tmp_path}/.local/bin:/usr/bin:/bin")
    assert (tmp_path / ".local/bin/cfs").readlink() == command
