"""Each way to install cfs, into a clean venv outside the checkout, and a mount from there."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from ..fuse.programs import NOBODY, in_namespace, need, sh
from ..support import PROJECT

PYTHON = "/usr/bin/python3" if os.path.exists("/usr/bin/python3") else sys.executable
"""The system's, since ours may lie where no other user can reach it."""
SOURCES = [
    "cfs",
    "configs",
    "LICENSE",
    "MANIFEST.in",
    "README.md",
    "pyproject.toml",
    "setup.py",
    ".gitignore",
]

USE = """
    cd "$HOME"; PATH=$VENV/bin:$PATH
    cfs mount "a, é.cfs" mnt --driver "$DRIVER" --config archive
    seq 99999 >mnt/f; cfs umount mnt
    mount.cfs "a, é.cfs" mnt -o "driver=$DRIVER"
    echo "$(findmnt -no FSTYPE mnt) $(stat -c %u mnt/f) $(tail -1 mnt/f)"
    umount.fuse.cfs mnt; fsck.cfs "a, é.cfs" >&2
    ! grep ERROR .local/state/cfs/mount.log
"""


def clean_environment(folder):
    """Nothing in it leads to the checkout. Its compiler skips optimising, which takes most of a build's time."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "XDG_STATE"))}
    return {**kept, "CC": str(folder / "cc")}


@pytest.fixture(scope="module")
def folder():
    """Open to all, unlike pytest's folders. It has the project in a repository, and its sdist."""
    need("git")
    with tempfile.TemporaryDirectory(prefix="cfs-packaging-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "cc").write_text('#!/bin/sh\nexec cc "$@" -O0\n')
        (folder / "cc").chmod(0o755)
        (folder / "work").mkdir()
        subprocess.run(["cp", "-a", *SOURCES, folder / "work"], cwd=PROJECT, check=True)
        script = f"""
            export GIT_CONFIG_GLOBAL=/dev/null; cd work
            git init -q; git add .; git -c user.name=n -c user.email=n@example.org commit -qm all; git clean -qfdx
            '{sys.executable}' -m build --sdist --no-isolation -o ../dist .
        """
        sh(script, folder, env=clean_environment(folder))
        yield folder


@pytest.mark.timeout(400)  # pip may have to download and build the dependencies
@pytest.mark.parametrize(
    ("install", "driver"),
    [
        pytest.param("pip install --no-compile ../dist/*.tar.gz", "fusepy", id="sdist"),
        pytest.param("pip install --no-compile git+file://$(realpath ../work)", "auto", id="git"),
        pytest.param(
            'pip wheel --no-deps ../dist/*.tar.gz; pip install --no-compile "$(echo *.whl)[fuse3]"',
            "pyfuse3",
            id="wheel",
        ),
    ],
)
def test_installs_and_mounts_for_root_and_for_a_user(mounter, folder, install, driver):
    mounter.require()
    place = Path(tempfile.mkdtemp(dir=folder))
    place.chmod(0o755)
    env = {**clean_environment(folder), "VENV": str(place / "venv"), "DRIVER": driver, "USE": USE}
    script = f"""
        umask 022; {PYTHON} -m venv --without-pip venv
        pip() {{ '{sys.executable}' -m pip --python venv/bin/python "$@"; }}
        {install}
    """
    assert "does not provide the extra" not in sh(f"exec 2>&1; {script}", place, env=env, timeout=300)
    for wheel in place.glob("*.whl"):
        names = zipfile.ZipFile(wheel).namelist()
        assert not [name for name in names if name.endswith((".c", ".h"))]
        built = {name.partition(".")[0] for name in names if name.endswith(".so")}
        assert built == {name.removesuffix(".pyi") for name in names if name.endswith(".pyi")}

    # A desktop lets everyone open /dev/fuse. A build machine may not, so the namespace gets its own.
    script = f"""
        mkdir dev root user; chown {NOBODY} user
        mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        HOME=$PWD/root bash -ec "$USE"
        HOME=$PWD/user setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups bash -ec "$USE"
    """
    assert in_namespace(script, place, env=env).splitlines() == [
        f"fuse.cfs {uid} 99999" for uid in (0, NOBODY)
    ]
