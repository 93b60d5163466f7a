"""Taking requests on a store's socket."""

from __future__ import annotations

import contextlib
import logging
import os
import socket
import struct
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import CfsError
from ..text import describe
from .protocol import NAME, WriterGone, address_of, receive, send

log = logging.getLogger(__name__)

_CREDENTIALS = struct.Struct("3i")

Handler = Callable[[str, dict[str, Any], bytes], Any]
"""Takes a request's name, arguments and bytes, and returns what JSON can carry."""


class Server:
    """Only the holder of the store's lock may start one."""

    def __init__(self, store: Path, handler: Handler) -> None:
        self._path = store / NAME
        self._handler = handler
        self._sessions: dict[socket.socket, threading.Thread] = {}
        self._socket = socket.socket(socket.AF_UNIX)
        self._path.unlink(missing_ok=True)
        os.fchmod(self._socket.fileno(), 0o600)  # `bind` gives the file this mode
        with address_of(store) as address:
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
                (request, arguments), data = receive(stream)
                send(connection, self._answer(request, arguments, data))
        del self._sessions[connection]

    def _answer(self, request: str, arguments: dict[str, Any], data: bytes) -> dict[str, Any]:
        try:
            return {"result": self._handler(request, arguments, data)}
        except (CfsError, OSError) as error:
            return {"error": describe(error), "gone": isinstance(error, WriterGone)}
        except Exception as error:
            log.exception("the request %r failed", request)
            return {"error": f"the request {request!r} failed: {error}", "gone": False}
