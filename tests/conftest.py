import contextlib
import os
import signal
import subprocess
import threading

import pytest

from cfs import mounts
from cfs.errors import CfsError
from cfs.fuse import drivers, mounting
from cfs.store.store import create

from .support import cfs

WATCHDOG_SECONDS = 100  # under pytest's own limit, which can't interrupt a call that a mount is holding


@pytest.fixture(autouse=True, scope="session")
def private_logs(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture
def store(tmp_path):
    """An empty store with blocks of 4 KiB."""
    create(tmp_path / "store", block_size=4096)
    return tmp_path / "store"


def unavailable(reason):
    """In CI, what can't run is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


class Mounter:
    """Mounts with the real command, and leaves nothing mounted or running whatever the test does."""

    def __init__(self, folder):
        self.folder = folder
        self.store = folder / "store"
        self.point = folder / "mnt"
        self.log = folder / "mount.log"
        self.driver = "kernel"

    def require(self):
        try:
            drivers.load(self.driver)
        except CfsError as error:
            unavailable(str(error))

    def mount(self, *arguments, store=None, point=None, daemon=False):
        self.require()
        point = point or self.point
        flags = ["--driver", self.driver, "-o", f"log={self.log}", *([] if daemon else ["--no-recompress"])]
        cfs("mount", store or self.store, point, *flags, *arguments)
        return point

    def unmount(self, point=None):
        cfs("umount", point or self.point)

    def remount(self, *arguments, **options):
        self.unmount()
        return self.mount(*arguments, **options)

    def kill(self):
        """SIGKILL the processes that serve this test's mounts: their command lines name its folder."""
        marker = os.fsencode(self.folder) + b"/"
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError), open(f"/proc/{pid}/cmdline", "rb") as file:
                line = file.read()
                if b"cfs\0mount\0" in line and marker in line:
                    os.kill(int(pid), signal.SIGKILL)

    def clean_up(self):
        self.kill()
        for mount in reversed(mounts.mounts()):
            if mount.point.is_relative_to(self.folder):
                subprocess.run([mounting.fusermount(), "-uz", mount.point], timeout=30, check=False)


@pytest.fixture
def mounter(tmp_path):
    mounter = Mounter(tmp_path)
    watchdog = threading.Timer(WATCHDOG_SECONDS, mounter.kill)
    watchdog.start()
    try:
        yield mounter
    finally:
        watchdog.cancel()
        mounter.clean_up()


@pytest.fixture(params=drivers.NAMES)
def each_driver(request, mounter):
    """`mounter`, once for each driver."""
    mounter.driver = request.param
    return mounter
