"""The API as an fsspec filesystem, so that pandas, pyarrow and Dask reach a store's files with no mount.

A URL is the store's path followed by the file's: `cfs:///srv/data.cfs/2025/sales.parquet`.
With the option `store`, it is the file's path alone.
"""

from __future__ import annotations

import contextlib
import datetime
import errno
import io
import os
import shutil
import stat
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fsspec import AbstractFileSystem

from . import mounts
from .api import Filesystem
from .errors import CfsError
from .store.store import is_store


@dataclass
class _Hold:
    volume: Filesystem
    is_writable: bool
    users: int = 0


_holds: dict[tuple[int, Path, str | None], _Hold] = {}
"""By process, store and snapshot. A store is open only while in use, so that it can be mounted in between."""
_holding = threading.Lock()


@contextlib.contextmanager
def _opened(store: Path, snapshot: str | None, write: bool) -> Iterator[Filesystem]:
    key = os.getpid(), store, snapshot
    with _holding:
        hold = _holds[key] = _holds.get(key) or _Hold(
            Filesystem(store, write=write, snapshot=snapshot), write
        )
        if write and not hold.is_writable:
            raise CfsError(
                f"{store} is open for reading; close its files first, or give the option write=True"
            )
        hold.users += 1
    try:
        yield hold.volume
    finally:
        with _holding:
            hold.users -= 1
            if not hold.users:
                del _holds[key]
                hold.volume.close()


class _File(io.BufferedIOBase):
    """Closing it lets go of the store too."""

    def __init__(self, file: Any, resources: contextlib.ExitStack) -> None:
        self._file = file
        self._resources = resources
        for name in ("read", "read1", "readinto", "readline", "write", "seek", "tell", "truncate"):
            setattr(self, name, getattr(file, name))
        self.readable, self.writable, self.seekable = file.readable, file.writable, file.seekable  # type: ignore[method-assign]
        self.mode, self.size = file.mode, 0

    def flush(self) -> None:
        if not self._file.closed:
            self._file.flush()

    def close(self) -> None:
        with self._resources:
            super().close()


class CfsFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """With `write`, the store is always opened for writing, so that one file can be read while another is written."""

    protocol = "cfs"

    def __init__(
        self,
        store: str | os.PathLike[str] | None = None,
        snapshot: str | None = None,
        write: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._store = mounts.resolve(store) if store else None
        self._snapshot = snapshot
        self._write = write

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        with self._at(path) as (volume, inner):
            if not stat.S_ISDIR(volume.stat(inner).st_mode):
                return [_info(volume, inner, path) if detail else path]
            names = [(f"{inner}/{name}", os.path.join(path, name)) for name in volume.listdir(inner)]
            return [_info(volume, *name) if detail else name[1] for name in names]

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        with self._at(path) as (volume, inner):
            return _info(volume, inner, self._strip_protocol(path))

    def find(self, path: str, *arguments: Any, **options: Any) -> Any:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(FileNotFoundError):
                stack.enter_context(self._at(path))  # once, not for each folder
            return super().find(path, *arguments, **options)

    def modified(self, path: str) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.info(path)["mtime"], datetime.timezone.utc)

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        with self._at(path, write=True) as (volume, inner):
            (volume.makedirs if create_parents else volume.mkdir)(inner)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if not (exist_ok and self.isdir(path)):
            with self._at(path, write=True) as (volume, inner):
                volume.makedirs(inner, exist_ok=exist_ok)

    def rmdir(self, path: str) -> None:
        with self._at(path, write=True) as (volume, inner):
            volume.rmdir(inner)

    def rm(self, path: str | list[str], recursive: bool = False, maxdepth: int | None = None) -> None:
        # Not by fsspec's own walk, which would follow a symlink and delete what it leads to.
        for one in self.expand_path(path):
            with self._at(one, write=True) as (volume, inner):
                if not (recursive and stat.S_ISDIR(volume.stat(inner, follow_symlinks=False).st_mode)):
                    volume.remove(inner)
                    continue
                if maxdepth is not None:
                    raise ValueError("rm takes no maxdepth")
                for folder, _, _ in volume.walk(inner, topdown=False):
                    for entry in volume.scandir(folder):
                        (volume.rmdir if entry.is_dir(follow_symlinks=False) else volume.remove)(entry.path)
                if inner.strip("/."):
                    volume.rmdir(inner)

    def _rm(self, path: str) -> None:
        with self._at(path, write=True) as (volume, inner):
            volume.remove(inner)

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        if self.isdir(path1):
            return self.makedirs(path2, exist_ok=True)
        if self._split(path1) == self._split(path2):
            raise shutil.SameFileError(f"{path1} and {path2} are the same file")
        with self._at(path2, write=True), self.open(path1, "rb") as origin, self.open(path2, "wb") as copy:
            shutil.copyfileobj(origin, copy)

    def mv(self, path1: Any, path2: Any, *arguments: Any, **options: Any) -> None:
        is_plain = isinstance(path1, str) and self.exists(path1) and not self.isdir(path2)
        if not is_plain or self._split(path1)[0] != self._split(path2)[0]:
            return super().mv(path1, path2, *arguments, **options)  # type: ignore[no-any-return]
        with self._at(path1, write=True) as (volume, inner):
            volume.rename(inner, self._split(path2)[1])

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **_: Any) -> _File:
        if not autocommit:
            raise NotImplementedError("cfs has no fsspec transactions; write a file, and then rename it")
        with contextlib.ExitStack() as stack:
            volume, inner = stack.enter_context(self._at(path, write=mode != "rb"))
            if "r" not in mode:
                volume.makedirs(os.path.dirname(inner), exist_ok=True)
            raw = stack.enter_context(volume.open(inner, mode))
            size = volume.stat(inner).st_size
            file = _File(raw, stack.pop_all())
        file.size = size
        return file

    @contextlib.contextmanager
    def _at(self, path: str, write: bool = False) -> Iterator[tuple[Filesystem, str]]:
        store, inner = self._split(path)
        with _opened(store, self._snapshot, write or self._write) as volume:
            yield volume, inner

    def _split(self, path: str) -> tuple[Path, str]:
        path = self._strip_protocol(path)
        if self._store:
            return self._store, path
        whole = Path(path).expanduser().absolute()
        for folder in reversed([whole, *whole.parents]):
            if os.access(folder / "packs", os.R_OK) and is_store(folder):
                return mounts.resolve(folder), os.fspath(whole.relative_to(folder))
        raise FileNotFoundError(errno.ENOENT, "No store is on the way; a URL is cfs://STORE/PATH", path)


def _info(volume: Filesystem, inner: str, name: str) -> dict[str, Any]:
    status = volume.stat(inner, follow_symlinks=False)
    is_link = stat.S_ISLNK(status.st_mode)
    if is_link and volume.exists(inner):
        status = volume.stat(inner)
    kind = {stat.S_IFDIR: "directory", stat.S_IFREG: "file"}.get(stat.S_IFMT(status.st_mode), "other")
    return {
        "name": name,
        "size": status.st_size if kind == "file" else 0,
        "type": kind,
        "islink": is_link,
        "mode": status.st_mode,
        "mtime": status.st_mtime,
    }
