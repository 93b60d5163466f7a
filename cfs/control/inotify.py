"""Sleeping until a file may have changed."""

from __future__ import annotations

import ctypes
import os
import select

from ..store.store import StrPath

_libc = ctypes.CDLL(None)

_FILE_EVENTS = 0x2 | 0x4 | 0x400 | 0x800  # IN_MODIFY, IN_ATTRIB, IN_DELETE_SELF, IN_MOVE_SELF
_FOLDER_EVENTS = 0x40 | 0x80 | 0x100 | 0x200  # IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE, IN_DELETE
_WATCHED = 30.0  # seconds at most; inotify doesn't tell of what another machine does on a network disk
_UNWATCHED = 1.0  # seconds, where inotify's limits have been reached


class Watch:
    """Notes changes to a file, and to the names in its folder, from the call of `renew` on."""

    def __init__(self, path: StrPath) -> None:
        self._path = os.path.abspath(path)
        self._descriptor: int = _libc.inotify_init1(os.O_CLOEXEC | os.O_NONBLOCK)
        self._longest = _UNWATCHED

    def renew(self) -> None:
        """Watch what the path leads to now: an editor may have put another file in its place."""
        self._add(self._path, _FILE_EVENTS)
        self._longest = _WATCHED if self._add(os.path.dirname(self._path), _FOLDER_EVENTS) else _UNWATCHED

    def wait(self) -> None:
        """Return after a change, and now and then without one."""
        events = select.poll()
        if self._descriptor >= 0:
            events.register(self._descriptor, select.POLLIN)
        if events.poll(self._longest * 1000):
            os.read(self._descriptor, 1 << 20)

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)

    def _add(self, path: str, events: int) -> bool:
        return bool(_libc.inotify_add_watch(self._descriptor, os.fsencode(path), events) >= 0)
