"""The socket on which a store's one writer takes requests from other processes of the same user.

A message is a JSON object and a run of bytes, after their two lengths. It is private to one release.
"""

from __future__ import annotations

import contextlib
import json
import os
import socket
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import CfsError

NAME = "control.sock"
_LENGTHS = struct.Struct("<II")
_LONGEST = 64 << 20


class WriterGone(CfsError):
    """No process is serving the store, or it stopped in mid-request."""


@contextlib.contextmanager
def address_of(store: Path) -> Iterator[str]:
    """A socket's path may have only 108 bytes, so it is reached through a descriptor of its folder."""
    folder = os.open(store, os.O_PATH | os.O_CLOEXEC)
    try:
        yield f"/proc/self/fd/{folder}/{NAME}"
    finally:
        os.close(folder)


def send(connection: socket.socket, message: Any, data: bytes = b"") -> None:
    text = json.dumps(message).encode()
    connection.sendall(_LENGTHS.pack(len(text), len(data)) + text + data, socket.MSG_NOSIGNAL)


def receive(stream: BinaryIO) -> tuple[Any, bytes]:
    def take(count: int) -> bytes:
        if count > _LONGEST or len(data := stream.read(count)) < count:
            raise ConnectionError("the message broke off")
        return data

    text_length, data_length = _LENGTHS.unpack(take(_LENGTHS.size))
    return json.loads(take(text_length)), take(data_length)
