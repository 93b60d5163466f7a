"""An HTTP proxy before a server on loopback. It counts requests, delays them, and fails those that a rule picks."""

from __future__ import annotations

import contextlib
import enum
import io
import socket
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

_BUSY = b"<Error><Code>SlowDown</Code></Error>"


class Fault(enum.Enum):
    BUSY = enum.auto()
    """Answer 503."""
    CUT = enum.auto()
    """Close the connection, and pass nothing on."""
    LOSE_REPLY = enum.auto()
    CUT_REPLY = enum.auto()
    """Close the connection halfway through the reply."""
    FLIP = enum.auto()
    """Change a byte in the middle of the reply."""
    HANG = enum.auto()
    """Stay silent for as long as the rule says so, and then cut."""


class Request(NamedTuple):
    method: str
    """With LIST for a GET that lists."""
    path: str


Rule = Callable[[Request], Fault | None]


class Proxy:
    def __init__(self, server_port: int, delay: float = 0) -> None:
        self.delay = delay
        self.rule: Rule = lambda request: None
        self.requests: list[Request] = []
        self._server_port = server_port
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port: int = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self.rule = lambda request: Fault.CUT
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with (
            contextlib.suppress(OSError, EOFError),
            client,
            socket.create_connection(("127.0.0.1", self._server_port)) as server,
            client.makefile("rb") as asked,
            server.makefile("rb") as answered,
        ):
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self._exchange(client, asked, server, answered):
                pass

    def _exchange(
        self,
        client: socket.socket,
        asked: io.BufferedIOBase,
        server: socket.socket,
        answered: io.BufferedIOBase,
    ) -> bool:
        """Pass on one request and its reply, and say whether the connection stays open."""
        front = _read_front(asked)
        method, path, _ = front.decode().split(" ", 2)
        request = Request("LIST" if "list-type=" in path else method, path)
        if b"expect: 100-continue" in front.lower():
            client.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = _read_body(asked, front)
        self.requests.append(request)
        fault = self.rule(request)
        time.sleep(self.delay)
        while fault is Fault.HANG and self.rule(request) is Fault.HANG:
            time.sleep(0.05)
        if fault is Fault.BUSY:
            client.sendall(b"HTTP/1.1 503 Slow Down\r\nContent-Length: %d\r\n\r\n%b" % (len(_BUSY), _BUSY))
        if fault in (Fault.BUSY, Fault.CUT, Fault.HANG):
            return fault is Fault.BUSY
        server.sendall(front)
        server.sendall(body)
        while (front := _read_front(answered)).split(b" ")[1] == b"100":
            pass
        is_empty = method == "HEAD" or front.split(b" ")[1] in (b"204", b"304")
        body = b"" if is_empty else _read_body(answered, front)
        middle = len(body) // 2
        if fault is Fault.FLIP and body:
            body = body[:middle] + bytes([body[middle] ^ 0xFF]) + body[middle + 1 :]
        if fault is not Fault.LOSE_REPLY:
            client.sendall(front)
            client.sendall(body[:middle] if fault is Fault.CUT_REPLY else body)
        return fault not in (Fault.LOSE_REPLY, Fault.CUT_REPLY) and b"connection: close" not in front.lower()


def _read_front(stream: io.BufferedIOBase) -> bytes:
    lines = [stream.readline()]
    while lines[-1].strip():
        lines.append(stream.readline())
    if not lines[-1]:
        raise EOFError
    return b"".join(lines)


def _read_body(stream: io.BufferedIOBase, front: bytes) -> bytes:
    """Return it as it came, with any chunks' framing."""
    headers = dict(line.partition(b":")[::2] for line in front.lower().splitlines())
    if b"chunked" not in headers.get(b"transfer-encoding", b""):
        length = int(headers.get(b"content-length", 0))
        if len(body := stream.read(length)) < length:
            raise EOFError
        return body
    parts = [stream.readline()]
    while size := int(parts[-1].partition(b";")[0] or b"0", 16):
        parts += (stream.read(size + 2), stream.readline())
    return b"".join([*parts, _read_front(stream)])
