"""The public Python API: a store's files by path, with no mount. `cfs` itself exposes its names."""

from __future__ import annotations

import atexit
import contextlib
import errno
import io
import os
import re
import stat
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, cast

from . import mounts
from .config import Config
from .control.service import Service
from .control.target import open_store, open_to_read
from .entries import DirEntry, Entries, Step, walk
from .errors import refusal
from .store import store as stores
from .store.model import ROOT, Inode
from .streams import RawFile
from .volume import Owner, Volume
from .volume.snapshots import named

_Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]

_MOST_SYMLINKS = 40  # in one path, as Linux has it


def create(
    store: str | os.PathLike[str],
    *,
    block_size: int = stores.DEFAULT_BLOCK_SIZE,
    config: str | os.PathLike[str] = "default",
) -> Filesystem:
    """Make a store in a missing or empty folder, as `cfs init` does, and open it for writing."""
    stores.create(store, block_size, config)
    return Filesystem(store, write=True)


def open(store: str | os.PathLike[str], *, write: bool = False, snapshot: str | None = None) -> Filesystem:
    """Open a store. Reading writes nothing, and works while it is mounted; writing needs it unmounted.

    With `snapshot`, paths lead into the snapshot of that name, which is read-only.
    """
    return Filesystem(store, write=write, snapshot=snapshot)


class Filesystem:
    """An open store. Its methods are those of `os` and the built-in `open`, with paths from the volume's root."""

    def __init__(
        self, store: str | os.PathLike[str], *, write: bool = False, snapshot: str | None = None
    ) -> None:
        if write and snapshot is not None:
            raise ValueError("a snapshot is read-only, so it can't be opened with write=True")
        path = mounts.resolve(store)
        self._resources = contextlib.ExitStack()
        if write:
            policy, config = stores.load_policy(path)
            self._volume = Volume(open_store(path, config=config))
            self._resources.enter_context(Service(self._volume.store, policy, self._volume))
        else:
            self._volume = self._resources.enter_context(Volume(open_to_read(path, Config())))
            self._volume.snapshots.follow_bucket()
        try:
            self._root = ROOT if snapshot is None else named(self._volume.store, os.fsencode(snapshot)).root
        except BaseException:
            self._resources.close()
            raise
        self._names = self._volume.names
        self._files: weakref.WeakSet[IO[Any]] = weakref.WeakSet()
        self._closed = False
        atexit.register(self.close)

    def __enter__(self) -> Filesystem:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the files that are still open, put all on the disk, and free the store."""
        self._closed = True
        atexit.unregister(self.close)
        with self._resources:
            for file in list(self._files):
                self._resources.callback(file.close)

    def sync(self) -> None:
        """Return once every change is on the disk, but for what open files have not flushed."""
        self._require_open()
        self._volume.fsync()

    def open(
        self,
        path: _Path,
        mode: str = "r",
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> IO[Any]:
        """Return a buffered, seekable file object. Modes are those of the built-in `open`."""
        if not re.fullmatch(r"\+?[abrtwx]{1,2}", "".join(sorted(mode))) or len(mode.strip("bt+")) != 1:
            raise ValueError(f"invalid mode: {mode!r}")
        if "b" in mode and (encoding, errors, newline) != (None, None, None):
            raise ValueError("binary mode takes no encoding, errors or newline")
        # A wrong encoding must be refused before the file is emptied.
        io.TextIOWrapper(io.BytesIO(), encoding or "ascii", errors, newline)
        with self._about(path):
            raw = RawFile(self._volume, self._file(path, mode).ino, os.fspath(path), mode)
        kind = io.BufferedRandom if "+" in mode else io.BufferedReader if "r" in mode else io.BufferedWriter
        buffered = cast(IO[bytes], kind(raw))
        file: IO[Any] = buffered if "b" in mode else io.TextIOWrapper(buffered, encoding, errors, newline)
        if file is not buffered:
            vars(file)["mode"] = mode  # as the built-in gives its text files
        self._files.add(file)
        return file

    def listdir(self, path: _Path = "") -> list[Any]:
        """Return a folder's names in order: bytes if `path` is bytes, and otherwise str."""
        with self._about(path):
            names = sorted(name for name, _ in self._names.list(self._existing(path).ino).entries)
        return names if isinstance(os.fspath(path), bytes) else list(map(os.fsdecode, names))

    def scandir(self, path: _Path = "") -> Entries:
        """Return a folder's entries in the order of their names, each as an `os.DirEntry`."""
        top = os.fspath(path)
        with self._about(path):
            found = sorted(
                self._names.entries(self._names.list(self._existing(path).ino)), key=lambda one: one[1]
            )
        return Entries(
            DirEntry(shown, os.path.join(top, shown), inode.ino, inode.mode, self.stat)  # type: ignore[arg-type]
            for _, name, inode in found
            for shown in [name if isinstance(top, bytes) else os.fsdecode(name)]
        )

    def walk(
        self,
        top: _Path = "",
        topdown: bool = True,
        onerror: Callable[[OSError], object] | None = None,
        followlinks: bool = False,
    ) -> Iterator[Step]:
        """Yield (folder, folders in it, other names in it), as `os.walk` does."""
        return walk(self.scandir, os.fspath(top), topdown, onerror, followlinks)

    def exists(self, path: _Path) -> bool:
        """Say whether a path leads anywhere. Damage is no answer, so it is raised."""
        try:
            with self._about(path):
                return bool(self._existing(path))
        except OSError as error:
            if error.errno == errno.EIO:
                raise
            return False

    def stat(self, path: _Path, *, follow_symlinks: bool = True) -> os.stat_result:
        with self._about(path):
            inode = self._existing(path, follow_symlinks)
            sectors = self._volume.stored.sectors(inode)
        times = {"st_atime": inode.atime, "st_mtime": inode.mtime, "st_ctime": inode.ctime}
        seconds = [time // 10**9 for time in times.values()]
        return os.stat_result(
            (inode.mode, inode.ino, 0, inode.nlink, inode.uid, inode.gid, inode.size, *seconds),
            {name: time // 10**9 + time % 10**9 * 1e-9 for name, time in times.items()}
            | {f"{name}_ns": time for name, time in times.items()}
            | {"st_blksize": self._volume.store.block_size, "st_blocks": sectors, "st_rdev": inode.rdev},
        )

    def readlink(self, path: _Path) -> Any:
        with self._about(path):
            inode = self._existing(path, follow=False)
            if not stat.S_ISLNK(inode.mode):
                raise refusal(errno.EINVAL)
        return inode.target if isinstance(os.fspath(path), bytes) else os.fsdecode(inode.target)

    def mkdir(self, path: _Path, mode: int = 0o777) -> None:
        with self._about(path):
            self._make(*self._entry(path), stat.S_IFDIR | mode & 0o1777)

    def makedirs(self, path: _Path, mode: int = 0o777, exist_ok: bool = False) -> None:
        """Make a folder and those above it. As with `os.makedirs`, `mode` is for the last alone."""
        names = os.fsencode(path).rstrip(b"/").split(b"/")
        with self._about(path):
            for depth in range(1, len(names) + 1):
                is_last, partial = depth == len(names), b"/".join(names[:depth])
                try:
                    self._make(*self._entry(partial), stat.S_IFDIR | (mode & 0o1777 if is_last else 0o777))
                except OSError as error:
                    if not self.exists(partial + b"/."):
                        if is_last or error.errno != errno.EEXIST:
                            raise
                    elif is_last and not exist_ok:
                        raise refusal(errno.EEXIST) from None

    def remove(self, path: _Path) -> None:
        with self._about(path):
            self._existing(path, follow=False)
            self._names.unlink(*self._entry(path))

    def rmdir(self, path: _Path) -> None:
        with self._about(path):
            parent, name = self._entry(path)
            if name in (b".", b".."):
                raise refusal(errno.EINVAL)
            self._names.rmdir(parent, name)

    def rename(self, source: _Path, target: _Path) -> None:
        """Move a file or folder, replacing `target` in one step if it exists."""
        with self._about(source, target):
            self._names.rename(*self._entry(source), *self._entry(target))

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError("the store is closed")

    @contextlib.contextmanager
    def _about(self, path: _Path, other: _Path | None = None) -> Iterator[None]:
        """Have errors name their paths, as those of `os` do."""
        self._require_open()
        self._volume.store.refresh()
        try:
            yield
        except OSError as error:
            error.filename = os.fspath(path)
            if other is not None:
                error.filename2 = os.fspath(other)
            raise

    def _file(self, path: _Path, mode: str) -> Inode:
        parent, name = self._locate(os.fsencode(path), follow="x" not in mode)
        inode = self._names.lookup(parent, name) if "r" in mode else self._names.find(parent, name)
        if not inode or "x" in mode:
            return self._make(parent, name, stat.S_IFREG | 0o666)
        if not stat.S_ISREG(inode.mode):
            raise refusal(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.ENXIO)
        return self._volume.attributes.set(inode.ino, size=0) if "w" in mode else inode

    def _make(self, parent: int, name: bytes, mode: int) -> Inode:
        return self._names.make(parent, name, mode, Owner(os.geteuid(), os.getegid()), umask=_umask())

    def _existing(self, path: _Path, follow: bool = True) -> Inode:
        return self._names.lookup(*self._locate(os.fsencode(path), follow))

    def _entry(self, path: _Path) -> tuple[int, bytes]:
        return self._locate(os.fsencode(path).rstrip(b"/"), follow=False)

    def _locate(self, path: bytes, follow: bool) -> tuple[int, bytes]:
        """Return the folder and name that a path leads to. `follow` is for a symlink at its very end."""
        folder, steps, followed = self._root, path.split(b"/")[::-1], 0
        while True:
            name = steps.pop() or b"."
            if name == b".." and folder == self._root:
                if followed:
                    raise _leaves_volume()
                name = b"."
            if not steps and not follow:
                return folder, name
            inode = (self._names.lookup if steps else self._names.find)(folder, name)
            if inode and stat.S_ISLNK(inode.mode):
                followed += 1
                if followed > _MOST_SYMLINKS:
                    raise refusal(errno.ELOOP)
                if inode.target.startswith(b"/"):
                    raise _leaves_volume()
                steps += inode.target.split(b"/")[::-1]
            elif inode and steps:
                folder = inode.ino
            else:
                return folder, name


def _leaves_volume() -> OSError:
    return OSError(errno.ENOENT, "A symlink leads out of the volume")


def _umask() -> int:
    """Not through os.umask, which can read it only by changing it under other threads' feet."""
    return int(Path("/proc/self/status").read_bytes().split(b"\nUmask:")[1].split()[0], 8)
