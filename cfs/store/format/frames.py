"""The payload of a note: its content, cut into compressed frames."""

from __future__ import annotations

import struct

from ... import codecs
from ...errors import Damaged
from ..model import Kind
from .records import Record, note_tag

_FRAME_SIZE = 1 << 20
_FRAME = struct.Struct("<II")


def make_note(
    kind: Kind, number: int, content: bytes, part: int = 0, last: bool = True, dense: bool = False
) -> Record:
    """Return a note's record. `dense` is for text that no commit waits for."""
    codec = codecs.get("ppm" if dense else "lzss")
    frames = []
    for start in range(0, len(content), _FRAME_SIZE):
        plain = content[start : start + _FRAME_SIZE]
        payload = codec.encode_within(plain, len(plain) - 1) or plain
        frames.append(_FRAME.pack(len(plain), len(payload)) + payload)
    return Record(kind, note_tag(number, part, last), b"".join(frames), codec.id)


def note_content(record: Record) -> bytes:
    rest, pieces = memoryview(record.payload), []
    try:
        codec = codecs.by_id(record.codec)
        while rest:
            size, length = _FRAME.unpack_from(rest)
            payload, rest = rest[_FRAME.size : _FRAME.size + length], rest[_FRAME.size + length :]
            if size > _FRAME_SIZE or len(payload) < length:
                raise Damaged("a metadata record has a malformed frame")
            pieces.append(bytes(payload) if length == size else codec.decode(payload, size))
    except (codecs.CodecError, struct.error) as error:
        raise Damaged(f"a metadata record does not decode: {error}") from None
    return b"".join(pieces)
