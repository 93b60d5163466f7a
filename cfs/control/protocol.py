"""What a store's one writer and the other processes of its user say to each other.

A message is a JSON object and a run of bytes, after their two lengths. It is private to one release.
"""

from __future__ import annotations

import json
import socket
import struct
from typing import Any, BinaryIO

from ..errors import CfsError

_LENGTHS = struct.Struct("<II")
_LONGEST = 64 << 20


class WriterGone(CfsError):
    """No process is serving the store, or it stopped in mid-request."""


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
