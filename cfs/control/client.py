"""Asking a store's writer."""

from __future__ import annotations

import contextlib
import socket
import threading
from pathlib import Path
from typing import Any

from ..errors import CfsError
from ..text import printable
from .protocol import WriterGone, address_of, receive, send


class Client:
    def __init__(self, store: Path, timeout: float | None = None) -> None:
        self._store = store
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(timeout)
        try:
            with address_of(store) as address:
                self._socket.connect(address)
        except OSError:
            self._socket.close()
            raise WriterGone(f"no process is serving {printable(store)}") from None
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
