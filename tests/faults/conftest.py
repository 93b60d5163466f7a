import subprocess

import pytest

from ..conftest import unavailable


@pytest.fixture
def small_disk(mounter):
    """A tmpfs of 16 MiB, with `mounter`'s store on it."""
    disk = mounter.folder / "disk"
    disk.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        unavailable(f"no tmpfs can be mounted: {done.stderr}")
    mounter.store = disk / "store"
    yield disk
    mounter.clean_up()
    subprocess.run(["umount", "--lazy", disk], check=True)
