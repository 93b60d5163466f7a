"""The plain folder of a conversion: reaching its parts without entering another mount or following a symlink."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import fcntl
import functools
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from ...errors import CfsError, refusal
from ...text import printable
from ...volume.walk import Place
from .. import destination, source
from ..descent import FOLDER, reach
from ..source import Entry
from . import mount_table

OTHER_MOUNT = "another filesystem is mounted here"
_RENAME_NOREPLACE = 1
_renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)

Fail = Callable[[Place, str], None]


class PlainFolder:
    """It keeps any other conversion of the folder out until it is closed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.top = source.open_quietly(path, FOLDER, None)
        self._mount = _mount_of(self.top)
        self.is_fuse = mount_table.kind_of(self._mount[0]).startswith("fuse")
        self._held: tuple[Place, int] | None = None
        self._unlocked: list[tuple[Place, int]] = []
        with contextlib.suppress(OSError):  # some filesystems have no locks on folders
            try:
                fcntl.flock(self.top, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(self.top)
                raise CfsError(f"another process is converting {printable(path)}, or has locked it") from None

    def close(self) -> None:
        self._let_go()
        os.close(self.top)

    def walk(self, fail: Fail, is_wanted: Callable[[Entry], bool] = lambda entry: True) -> Iterator[Entry]:
        """Go through this filesystem's part of the folder. A folder is entered only if it `is_wanted`."""
        points = {
            os.fsencode(point.relative_to(self.path))
            for point in mount_table.points()
            if point.is_relative_to(self.path)
        }
        last_names = {os.path.basename(point) for point in points}

        def is_excluded(place: Place) -> bool:
            if place.name in last_names and place.path() in points:
                fail(place, OTHER_MOUNT)
                return True
            return place.depth == 1 and place.name == b"lost+found" and b"." in points and self._is_unused()

        walk = source.Walk(self.path, fail, is_excluded=is_excluded)
        for entry in walk:
            if entry.leaving or not stat.S_ISDIR(entry.status.st_mode):
                yield entry
            elif _mount_of(entry.folder) != self._mount:
                fail(entry.place, OTHER_MOUNT)
                walk.skip()
            elif is_wanted(entry):
                yield entry
            else:
                walk.skip()

    def folder(self, place: Place) -> int:
        """Return a descriptor of a folder, good for finding names in it until the next call."""
        if not self._held or self._held[0] is not place:
            self._let_go()
            with reach(self.top, place.names()) as found:
                if _mount_of(found) != self._mount:
                    raise OSError(errno.EXDEV, OTHER_MOUNT)
                self._held = place, os.dup(found)
        return self._held[1]

    def change(self, place: Place, action: Callable[[int], object]) -> None:
        """Call `action` with a folder's descriptor. If its mode forbids that, lift the mode until `relock`."""
        folder = self.folder(place)
        try:
            action(folder)
        except PermissionError:
            status = os.fstat(folder)
            if not ~status.st_mode & stat.S_IRWXU or status.st_uid != os.geteuid():
                raise
            os.chmod(f"/proc/self/fd/{folder}", status.st_mode | stat.S_IRWXU)
            self._unlocked.append((place, status.st_mode))
            action(folder)

    def relock(self) -> None:
        while self._unlocked:
            place, mode = self._unlocked.pop()
            with contextlib.suppress(OSError):
                os.chmod(f"/proc/self/fd/{self.folder(place)}", mode)

    def rename(self, folder: Place, old: bytes, new: bytes) -> None:
        """Rename within a folder, or raise FileExistsError."""
        self.change(folder, lambda descriptor: _rename(descriptor, old, new))

    def unlink(self, folder: Place, name: bytes) -> None:
        self.change(folder, lambda descriptor: destination.discard(descriptor, name))

    def remove_folders(self, fail: Fail, pace: Callable[[], object]) -> None:
        """Remove the folders below the top, which should be empty. `fail` is told of whatever else is found."""
        for entry in self.walk(fail):
            pace()
            place = entry.place
            if not stat.S_ISDIR(entry.status.st_mode):
                fail(place, "it was made during the conversion")
            elif entry.leaving and place.parent:
                try:
                    self.change(place.parent, functools.partial(_remove_folder, place.name))
                except OSError as error:
                    if error.errno != errno.ENOTEMPTY or not os.listdir(entry.folder):
                        fail(place, str(error.strerror))
        self.relock()
        destination.sync_filesystem(self.top)

    def free_bytes(self) -> int:
        return free_bytes(self.top)

    def is_empty(self) -> bool:
        found: list[object] = []
        for entry in self.walk(lambda place, cause: found.append(place)):
            if entry.place.parent:
                return False
        return not found

    def _is_unused(self) -> bool:
        """Say whether `lost+found` is only what mkfs left, as far as we may know."""
        try:
            return not os.listdir(self.path / "lost+found")
        except OSError as error:
            return isinstance(error, PermissionError)

    def _let_go(self) -> None:
        held, self._held = self._held, None
        if held:
            os.close(held[1])


def free_bytes(place: int | Path) -> int:
    disk = os.statvfs(place)
    return disk.f_bavail * disk.f_frsize if disk.f_blocks else 1 << 60  # some filesystems report no size


def _mount_of(descriptor: int) -> tuple[int, bytes]:
    """A bind mount has its source's device, and a btrfs subvolume its parent's mount, so both count."""
    with open(f"/proc/self/fdinfo/{descriptor}", "rb", buffering=0) as file:
        return os.fstat(descriptor).st_dev, file.read().partition(b"mnt_id:")[2].partition(b"\n")[0]


def _remove_folder(name: bytes, folder: int) -> None:
    os.rmdir(name, dir_fd=folder)


def _rename(folder: int, old: bytes, new: bytes) -> None:
    if _renameat2:
        if not _renameat2(folder, old, folder, new, _RENAME_NOREPLACE):
            return
        if ctypes.get_errno() not in (errno.EINVAL, errno.ENOSYS):
            raise refusal(ctypes.get_errno())
    if destination.look(folder, new):
        raise refusal(errno.EEXIST)
    os.rename(old, new, src_dir_fd=folder, dst_dir_fd=folder)
