"""The names by which a file that is not whole can be told from one that is."""

from __future__ import annotations

from collections.abc import Callable

from xxhash import xxh3_64_hexdigest

from ..volume import NAME_MAX


def marked(name: bytes, is_taken: Callable[[bytes], bool], prefix: bytes = b"", suffix: bytes = b"") -> bytes:
    """Return `name` between two marks, as often as it takes to find a free one. It is the same each time."""
    while True:
        room = NAME_MAX - len(prefix) - len(suffix)
        if len(name) > room:
            digest = xxh3_64_hexdigest(name).encode()
            kept = (room - len(digest)) // 2
            name = name[:kept] + digest + name[-kept:]
        name = prefix + name + suffix
        if not is_taken(name):
            return name
