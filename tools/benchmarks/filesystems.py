"""cfs and its peers behind one interface: make, mount, sync and unmount."""

from __future__ import annotations

import json
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from . import BenchError
from .host import Host, cfs, disk_usage, run

F = TypeVar("F", bound="Filesystem")

# Has the daemon start at once and go on whatever else runs. Files called `foreground` stay as written.
_EAGER_POLICY = """
idle: {quiet: 0s, max_pressure: 100%, max_load: 1000, on_battery: true}
tiers: [{codec: ppm, after: 0s}]
dictionaries: {enabled: false}
rules: [{match: foreground, codec: never}]
"""


class Filesystem:
    """A plain folder on the backing disk; subclasses mount `backing` at `root`."""

    def __init__(self, host: Host, folder: Path) -> None:
        self.host = host
        self.folder = folder
        self.backing = folder / "backing"
        self.root = folder / "root"
        self.root.mkdir()

    def create(self) -> None:
        """Make the filesystem, empty and not mounted."""

    def mount(self) -> None:
        """Return once `root` is usable."""

    def unmount(self) -> None:
        """Return once all is written."""

    def stored_bytes(self) -> int:
        """Return the disk space in use, metadata included. Call it while unmounted."""
        return disk_usage(self.backing if self.backing.exists() else self.root)

    def peak_memory(self) -> int | None:
        """Return the most that this mount's process has had resident, where that is known."""
        return None

    def mount_cold(self) -> float:
        """Mount with nothing cached, and return the seconds that it took."""
        self.host.evict(self.folder)
        start = time.perf_counter()
        self.mount()
        return time.perf_counter() - start

    def remount_cold(self) -> float:
        self.unmount()
        return self.mount_cold()

    def sync(self) -> None:
        """Put everything on the disk. FUSE passes no syncfs on, hence the fsync and the second syncfs."""
        run("sync", "--file-system", self.root)
        run("sync", self.root)
        run("sync", "--file-system", self.folder)

    def release(self) -> None:
        """Leave nothing mounted, even if the mount is dead or busy."""
        if os.fsencode(self.root).replace(b" ", rb"\040") not in Path("/proc/self/mounts").read_bytes():
            return
        try:
            self.unmount()
        except BenchError:
            with suppress(BenchError):
                run(*(("fusermount3", "-uz") if os.geteuid() else ("umount", "--lazy")), self.root)


class Cfs(Filesystem):
    def __init__(self, host: Host, folder: Path, driver: str = "auto") -> None:
        super().__init__(host, folder)
        self._driver = driver
        self._options: tuple[str | Path, ...] = ()

    def create(self) -> None:
        cfs("init", self.backing)

    def mount(self) -> None:
        cfs("mount", self.backing, self.root, "--driver", self._driver, *self._options)

    def unmount(self) -> None:
        cfs("umount", self.root)

    def peak_memory(self) -> int | None:
        status = Path(f"/proc/{self._stats()['mount_pid']}/status").read_text()
        found = re.search(r"VmHWM:\s*(\d+) kB", status)
        return int(found[1]) << 10 if found else None

    def bytes_written(self) -> int:
        """Return what the mount's process has handed to write calls so far, its replies to the kernel included."""
        counters = Path(f"/proc/{self._stats()['mount_pid']}/io").read_text().split()
        return int(counters[counters.index("wchar:") + 1])

    def use_no_daemon(self) -> None:
        """From the next mount on."""
        self._options = ("--no-recompress",)

    def use_eager_daemon(self) -> None:
        """From the next mount on."""
        policy = self.folder / "eager.yaml"
        policy.write_text(_EAGER_POLICY)
        self._options = ("--config", policy)

    def daemon_is_working(self) -> bool:
        return bool(self._stats()["daemon"]["state"] == "working")

    def wait_for_daemon(self, seconds: float = 60) -> None:
        deadline = time.monotonic() + seconds
        while not self.daemon_is_working():
            if time.monotonic() > deadline:
                raise BenchError(f"the daemon was not seen at work within {seconds:.0f} s")
            time.sleep(0.05)

    def _stats(self) -> Any:
        return json.loads(cfs("stats", self.root, "--json"))


class Gocryptfs(Filesystem):
    def create(self) -> None:
        self.backing.mkdir()
        (self.folder / "password").write_text("benchmark\n")
        self._gocryptfs("-init", "-scryptn", "10", self.backing)

    def mount(self) -> None:
        self._gocryptfs("-nosyslog", self.backing, self.root)

    def unmount(self) -> None:
        run("fusermount3", "-u", self.root)

    def _gocryptfs(self, *arguments: str | Path) -> None:
        run("gocryptfs", "-q", "-passfile", self.folder / "password", *arguments)


class LoopImage(Filesystem):
    """A kernel filesystem in a file. Its loop device goes away with the mount."""

    options = "ro"

    def mount(self) -> None:
        _need_root()
        run("mount", "-o", f"loop,{self.options}", self.backing, self.root)

    def unmount(self) -> None:
        run("umount", self.root)


class Btrfs(LoopImage):
    _IMAGE_SIZE = 64 << 30  # Sparse.

    def __init__(self, host: Host, folder: Path, level: int = 3) -> None:
        super().__init__(host, folder)
        self.options = f"compress-force=zstd:{level}"

    def create(self) -> None:
        _need_root()
        run("truncate", "--size", str(self._IMAGE_SIZE), self.backing)
        run("mkfs.btrfs", "--quiet", self.backing)

    def stored_bytes(self) -> int:
        # The image keeps blocks that btrfs has freed, so ask btrfs. This counts one copy of its metadata.
        self.mount()
        usage = run("btrfs", "filesystem", "df", "--raw", self.root)
        self.unmount()
        return sum(map(int, re.findall(rb"used=(\d+)", usage)))


def _need_root() -> None:
    if os.geteuid():
        raise BenchError("mounting a loop device needs root")


Maker = Callable[[Host, Path], F]

WRITABLE: dict[str, Maker[Filesystem]] = {
    "cfs": partial(Cfs, driver="kernel"),
    "cfs-fusepy": partial(Cfs, driver="fusepy"),
    "backing": Filesystem,
    "btrfs": Btrfs,
    "gocryptfs": Gocryptfs,
}


@contextmanager
def blank(host: Host, make: Maker[F]) -> Iterator[F]:
    """Give a filesystem that is not made yet, and clear it away afterwards whatever happens."""
    with host.folder() as folder:
        filesystem = make(host, folder)
        try:
            yield filesystem
        finally:
            filesystem.release()


@contextmanager
def mounted(host: Host, make: Maker[F]) -> Iterator[F]:
    """Give a new, empty, mounted filesystem."""
    with blank(host, make) as filesystem:
        filesystem.create()
        filesystem.mount()
        yield filesystem
