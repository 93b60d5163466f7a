"""Taking requests on a store's socket."""

from __future__ import annotations

import contextlib
import logging
import os
import select
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import CfsError
from ..store.store import give_to_owner
from ..text import describe
from . import address
from .protocol import WriterGone, receive, send

log = logging.getLogger(__name__)

_RETRY_AFTER = 100  # milliseconds

Handler = Callable[[str, dict[str, Any], bytes], Any]
"""Takes a request's name, arguments and bytes, and returns what JSON can carry."""


class Server:
    """Only the holder of the store's lock may start one."""

    def __init__(self, store: Path, handler: Handler) -> None:
        self._handler = handler
        self._users = {0, os.geteuid()}
        self._sessions: dict[socket.socket, threading.Thread] = {}
        with contextlib.ExitStack() as stack:
            folder = os.open(store, os.O_PATH | os.O_CLOEXEC)
            stack.callback(os.close, folder)
            self._listen(address.new_abstract(store, folder), stack)
            self._listen_in_folder(store, folder, stack)
            self._listening = stack.pop_all()

    def withdraw(self) -> None:
        """Take no more connections. Do this before the lock goes, for then the socket's name is the next writer's."""
        self._listening.close()

    def close(self) -> None:
        """Stop, once the requests under way have had their replies."""
        self.withdraw()
        for connection, thread in list(self._sessions.items()):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RD)
            thread.join()

    def _listen_in_folder(self, store: Path, folder: int, stack: contextlib.ExitStack) -> None:
        path = address.in_folder(folder)
        _remove(path)
        try:
            self._listen(path, stack)
            stack.callback(_remove, path, os.lstat(path))
            give_to_owner(store, store / address.NAME)
        except OSError as error:
            log.debug("the store's folder takes no socket: %s", error)
            _remove(path)  # exfat-fuse makes a plain file, and then fails

    def _listen(self, name: str, stack: contextlib.ExitStack) -> None:
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        os.fchmod(listener.fileno(), 0o600)  # `bind` gives a file this mode
        listener.bind(name)
        listener.listen()
        thread = threading.Thread(target=self._accept, args=(listener,), name="control", daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(listener.shutdown, socket.SHUT_RDWR)

    def _accept(self, listener: socket.socket) -> None:
        ended = select.poll()
        ended.register(listener, select.POLLHUP)
        while True:
            try:
                connection, _ = listener.accept()
            except OSError:  # it was shut down, or descriptors have run out for now
                if ended.poll(_RETRY_AFTER):
                    return
                continue
            if address.Peer.of(connection).uid not in self._users:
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


def _remove(path: str, only: os.stat_result | None = None) -> None:
    """With `only`, leave alone the socket of a writer that has taken the lock from this one."""
    with contextlib.suppress(OSError):
        if not only or os.path.samestat(only, os.lstat(path)):
            os.unlink(path)
