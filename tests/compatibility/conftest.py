"""The first release, installed from the project's own history, beside this one."""

import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ..fuse.programs import sh
from ..support import PROJECT, environment

FIRST_RELEASE = "4a928db"


class Release:
    def __init__(self, python, env):
        self.python, self.env = python, env

    def run(self, *arguments, cwd="/", check=True):
        """Run Python. The default working directory keeps it from finding the checkout."""
        done = subprocess.run(
            [self.python, *arguments],
            cwd=cwd,
            env=self.env,
            capture_output=True,
            text=True,
            timeout=90,
            check=False,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def cfs(self, *arguments, **options):
        return self.run("-m", "cfs", *arguments, **options)


def _has_history():
    command = ["git", "-C", PROJECT, "cat-file", "-e", f"{FIRST_RELEASE}^{{commit}}"]
    return shutil.which("git") and not subprocess.run(command, capture_output=True, check=False).returncode


@pytest.fixture(scope="session")
def new():
    return Release(sys.executable, environment())


@pytest.fixture(scope="session")
def old(pytestconfig, tmp_path_factory):
    """It has dependencies that this release lacks, so it gets an environment of its own, which is kept."""
    if not _has_history():
        pytest.skip(f"this checkout lacks commit {FIRST_RELEASE}; in a shallow clone: git fetch --unshallow")
    cache = getattr(pytestconfig, "cache", None)
    name = f"first-release-{sys.implementation.cache_tag}"
    folder = Path(cache.mkdir(name) if cache else tmp_path_factory.mktemp(name))
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # another worker may be installing it
        if not ((folder / "installed").exists() and (folder / "venv/bin/python").exists()):
            # Its C is compiled without optimising, which takes most of a build's time.
            script = f"""
                rm -rf source venv; mkdir source; git -C "$PROJECT" archive {FIRST_RELEASE} | tar -xC source
                printf '#!/bin/sh\\nexec cc "$@" -O0\\n' >cc; chmod +x cc
                "$PYTHON" -m venv --without-pip venv
                CC=$PWD/cc "$PYTHON" -m pip --python venv/bin/python install -q ./source 'pyeclib>=1.8'
                touch installed
            """
            sh(script, folder, env={**env, "PROJECT": str(PROJECT), "PYTHON": sys.executable}, timeout=300)
    return Release(folder / "venv/bin/python", env)
