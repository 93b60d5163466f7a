"""INIT, the first request: the kernel offers its features, and cfs picks from them."""

from __future__ import annotations

import errno
import mmap
import os
import re
from typing import NamedTuple

from ...errors import CfsError
from . import protocol
from ._channel import Channel
from .protocol import Feature

LARGEST_WRITE = 1 << 20
_BACKGROUND_REQUESTS = 16  # reads ahead and write-backs that may be under way at once

WANTED = Feature(sum(Feature))
"""Three features are left out of `Feature` on purpose. With the write-back cache, `write` returns before cfs
can refuse it. With ASYNC_DIO, many kernels leave old bytes in their cache after a direct write. And with
AUTO_INVAL_DATA the kernel would check for changes that can't happen behind its back."""


_DIRECT_WRITES_ARE_COHERENT = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 19)
"""Whether a write that passes the cache by also drops what was read into it meanwhile. INIT doesn't say."""


class Agreement(NamedTuple):
    minor: int
    features: Feature

    @property
    def has_direct_writes(self) -> bool:
        """Whether a file that is open for writing alone can pass the kernel's cache by."""
        return _DIRECT_WRITES_ARE_COHERENT and Feature.DIRECT_IO_ALLOW_MMAP in self.features


def negotiate(offer: bytes) -> tuple[Agreement, bytes]:
    """Return what is agreed, and the reply that says so."""
    major, minor, readahead, flags, flags2 = protocol.INIT_IN.unpack_from(
        offer.ljust(protocol.INIT_IN.size, b"\0")
    )
    if major != protocol.MAJOR or minor < protocol.OLDEST_MINOR:
        raise CfsError(
            f"this kernel speaks FUSE {major}.{minor}, and the kernel driver needs Linux 5.4 or later; "
            "mount with --driver fusepy"
        )
    if not flags & Feature.POSIX_ACL:
        raise CfsError("this kernel's FUSE would not enforce ACLs; mount with --driver fusepy")
    features = Feature((flags | (flags2 << 32 if flags & Feature.INIT_EXT else 0)) & WANTED)
    reply = protocol.INIT_OUT.pack(
        protocol.MAJOR,
        min(minor, protocol.MINOR),
        readahead,
        features & 0xFFFFFFFF,
        _BACKGROUND_REQUESTS,
        _BACKGROUND_REQUESTS,
        LARGEST_WRITE,
        1,  # times are in nanoseconds
        LARGEST_WRITE // mmap.PAGESIZE,
        features >> 32,
    )
    return Agreement(minor, features), reply


def shake_hands(channel: Channel) -> Agreement:
    request = channel.exchange(0, 0, b"")
    if not request or request.opcode != protocol.INIT:
        raise CfsError("the mount was removed before it was up")
    try:
        agreement, reply = negotiate(request.body)
    except CfsError:
        channel.reply(request.unique, errno.EPROTO, b"")
        raise
    channel.reply(request.unique, 0, reply)
    return agreement
