"""Asking a store's writer."""

from __future__ import annotations

import contextlib
import errno
import os
import socket
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import mounts
from ..errors import CfsError
from ..text import printable
from . import address
from .address import Peer
from .protocol import WriterGone, receive, send

_BUSY_FOR = 1.0  # seconds; how long an address whose queue is full is tried again


class Client:
    def __init__(self, store: Path, timeout: float | None = None) -> None:
        self._store = store
        connection = _reach(store)
        if not connection:
            raise WriterGone(f"no process is serving {printable(store)}")
        self._socket = connection
        self._socket.settimeout(timeout)
        self._stream = self._socket.makefile("rb")
        self._lock = threading.Lock()

    def call(self, request: str, data: bytes = b"", **arguments: object) -> Any:
        with self._lock:
            self.send(request, data, **arguments)
            return self.receive()

    def send(self, request: str, data: bytes = b"", **arguments: object) -> None:
        with contextlib.suppress(OSError):  # `receive` will say so
            send(self._socket, [request, arguments], data)

    def receive(self) -> Any:
        try:
            reply, _ = receive(self._stream)
        except OSError:
            raise WriterGone(f"the process that served {printable(self._store)} has stopped") from None
        if "error" in reply:
            raise (WriterGone if reply["gone"] else CfsError)(reply["error"])
        return reply["result"]

    def close(self) -> None:
        self._stream.close()
        self._socket.close()


def ask(store: Path, request: str, timeout: float | None = None, **arguments: object) -> Any:
    """Make one request, or raise WriterGone."""
    with contextlib.closing(Client(store, timeout)) as client:
        return client.call(request, b"", **arguments)


def _reach(store: Path) -> socket.socket | None:
    with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
        folder = os.open(store, os.O_PATH | os.O_CLOEXEC)
        stack.callback(os.close, folder)

        def may_serve(peer: Peer) -> bool:
            return peer.may_serve(store)

        if found := _connect([address.in_folder(folder)], may_serve):
            return found
        if found := _connect(address.abstract_by_folder(folder), may_serve):
            return found
    return _reach_displaced(store)


def _reach_displaced(store: Path) -> socket.socket | None:
    """Find the writer of a mount whose store was deleted or moved, unless another store has taken its place."""
    names = address.abstract_by_path(store)
    if not names or os.path.isdir(store / "packs"):
        return None
    return _connect(names, lambda peer: peer.is_trusted or (not os.geteuid() and _has_mounted(peer, store)))


def _has_mounted(peer: Peer, store: Path) -> bool:
    return any(mount.store == store and f"user_id={peer.uid}" in mount.options for mount in mounts.mounts())


def _connect(names: list[str], is_believed: Callable[[Peer], bool]) -> socket.socket | None:
    """Nothing is sent to a stranger, and one who never accepts can't keep us from the rest."""
    deadline = time.monotonic() + _BUSY_FOR
    while names:
        busy = []
        for name in names:
            connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            error = connection.connect_ex(name)
            if not error and is_believed(Peer.of(connection)):
                return connection
            connection.close()
            if error == errno.EAGAIN and time.monotonic() < deadline:
                busy.append(name)
        if names := busy:
            time.sleep(0.01)
    return None
