from typing import NamedTuple

class Request(NamedTuple):
    opcode: int
    """0 is not the kernel's. Its body lists opens that the channel answered, as pairs of 64-bit numbers:
    the node, and 1 if the kernel's cache may have served the reads that followed."""
    unique: int
    node: int
    uid: int
    gid: int
    pid: int
    body: bytes
    data: bytes
    """Of a WRITE. Any other request is all in `body`."""

class Channel:
    """A FUSE device, and the nodes that the kernel holds through it. One thread calls `exchange`."""

    reader_flags: int
    """The channel answers an OPEN for reading with these flags and the handle 0, and also that handle's
    RELEASE. It passes on the first such OPEN after a cached file has changed, and all if this is -1."""

    def __init__(self, device: int, largest_write: int, /) -> None:
        """`device` does not block, and stays the caller's to close."""

    def exchange(self, unique: int, errno: int, payload: bytes | bytearray | memoryview, /) -> Request | None:
        """Reply, unless `unique` is 0, and wait for the next request. None: unmounted or stopped."""

    def reply(self, unique: int, errno: int, payload: bytes | bytearray | memoryview, /) -> None: ...
    def stop(self) -> None: ...
    def resume(self) -> None: ...
    def remember(self, node: int, /) -> None:
        """Count a reply that names a node."""

    def forget(self, node: int, count: int, /) -> bool:
        """Take back some of those, and say whether none is left."""

    def watch(self, node: int, /) -> None:
        """Pass on every OPEN of a node, until the kernel forgets it."""

    def is_held(self, node: int, /) -> bool: ...
    def is_cached(self, node: int, /) -> bool:
        """Say whether the node was read or written since the kernel last forgot it."""
