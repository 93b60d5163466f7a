"""The socket on which a store's one writer takes requests from other processes of the same user.

A message is a JSON object and a run of bytes, after their two lengths. It is private to one release.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import socket
import struct
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import CfsError
from ..text import describe, printable

log = logging.getLogger(__name__)

NAME = "control.sock"
_LENGTHS = struct.Struct("<II")
_LONGEST = 64 << 20
_CREDENTIALS = struct.Struct("3i")

Handler = Callable[[str, dict[str, Any], bytes], Any]
"""Takes a request's name, arguments and bytes, and returns what JSON can carry."""


class WriterGone(CfsError):
    """No process is serving the store, or it stopped in mid-request."""


@contextlib.contextmanager
def _address(store: Path) -> Iterator[str]:
    """A socket's path may have only 108 bytes, so it is reached through a descriptor of its folder."""
    folder = os.open(store, os.O_PATH | os.O_CLOEXEC)
    try:
        yield f"/proc/self/fd/{folder}/{NAME}"
    finally:
        os.close(folder)


def _send(connection: socket.socket, message: Any, data: bytes = b"") -> None:
    text = json.dumps(message).encode()
    connection.sendall(_LENGTHS.pack(len(text), len(data)) + text + data, socket.MSG_NOSIGNAL)


def _receive(stream: BinaryIO) -> tuple[Any, bytes]:
    def take(count: int) -> bytes:
        if count > _LONGEST or len(data := stream.read(count)) < count:
            raise ConnectionError("the message broke off")
        return data

    text_length, data_length = _LENGTHS.unpack(take(_LENGTHS.size))
    return json.loads(take(text_length)), take(data_length)


class Client:
    def __init__(self, store: Path, timeout: float | None = None) -> None:
        self._store = store
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(timeout)
        try:
            with _address(store) as address:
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
            _send(self._socket, [request, arguments], data)

    def receive(self) -> Any:
        try:
            reply, _ = _receive(self._stream)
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


class Server:
    """Only the holder of the store's lock may start one."""

    def __init__(self, store: Path, handler: Handler) -> None:
        self._path = store / NAME
        self._handler = handler
        self._sessions: dict[socket.socket, threading.Thread] = {}
        self._socket = socket.socket(socket.AF_UNIX)
        self._path.unlink(missing_ok=True)
        os.fchmod(self._socket.fileno(), 0o600)  # `bind` gives the file this mode
        with _address(store) as address:
            self._socket.bind(address)
        self._socket.listen()
        self._thread = threading.Thread(target=self._accept, name="control", daemon=True)
        self._thread.start()

    def withdraw(self) -> None:
        """Take the socket's name away. Do this before the lock goes, for then it is the next writer's."""
        self._path.unlink(missing_ok=True)

    def close(self) -> None:
        """Stop, once the requests under way have had their replies."""
        self._socket.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._socket.close()
        for connection, thread in list(self._sessions.items()):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RD)
            thread.join()

    def _accept(self) -> None:
        while True:
            try:
                connection, _ = self._socket.accept()
            except OSError:
                return
            peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
            if _CREDENTIALS.unpack(peer)[1] not in (0, os.geteuid()):
                connection.close()
                continue
            thread = threading.Thread(target=self._converse, args=(connection,), name="control", daemon=True)
            self._sessions[connection] = thread
            thread.start()

    def _converse(self, connection: socket.socket) -> None:
        with (
            connection,
            connection.makefile("rb") as stream,
            contextlib.suppress(OSError, ValueError, TypeError),
        ):
            while True:
                (request, arguments), data = _receive(stream)
                _send(connection, self._answer(request, arguments, data))
        del self._sessions[connection]

    def _answer(self, request: str, arguments: dict[str, Any], data: bytes) -> dict[str, Any]:
        try:
            return {"result": self._handler(request, arguments, data)}
        except (CfsError, OSError) as error:
            return {"error": describe(error), "gone": isinstance(error, WriterGone)}
        except Exception as error:
            log.exception("the request %r failed", request)
            return {"error": f"the request {request!r} failed: {error}", "gone": False}
