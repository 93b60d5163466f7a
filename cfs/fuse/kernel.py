"""Getting from the kernel what pyfuse3 has no way to ask for."""

from __future__ import annotations

import contextlib
import os
import struct
import subprocess
from collections.abc import Callable
from pathlib import Path

from .. import mounts
from .loop import Loop

_INIT_FLAGS = struct.Struct("=IHH")  # flags, max_background, congestion_threshold
_INIT_FLAGS_OFFSET = 28  # past fuse_out_header and the versions and max_readahead of fuse_init_out

_ATOMIC_O_TRUNC = 1 << 3
_AUTO_INVAL_DATA = 1 << 12
_CACHE_SYMLINKS = 1 << 23
_HANDLE_KILLPRIV_V2 = 1 << 28

_WANTED = _HANDLE_KILLPRIV_V2 | _CACHE_SYMLINKS
"""Unless we promise to drop setuid bits ourselves, the kernel asks for an xattr before every single write."""
_UNWANTED = _ATOMIC_O_TRUNC | _AUTO_INVAL_DATA
"""Truncation then has one path; and nothing changes a file behind the kernel's back, so it need not check."""

_BACKGROUND_REQUESTS = 16
_READAHEAD_KIB = 2048  # two of the largest requests, so that one is served while the other is read


def amend_handshake(loop: Loop, done: Callable[[], None]) -> None:
    """Catch libfuse's reply to INIT in a pipe, and pass it on with our flags. Call this from the init handler."""
    device = os.dup(loop.device)
    pipe_out, pipe_in = os.pipe()
    os.dup2(pipe_in, loop.device, inheritable=False)

    def pass_on() -> None:
        os.dup2(device, loop.device, inheritable=False)
        os.close(device)
        os.close(pipe_in)
        with open(pipe_out, "rb") as pipe:
            reply = bytearray(pipe.read())
        if len(reply) >= _INIT_FLAGS_OFFSET + _INIT_FLAGS.size:  # else it is a refusal
            flags = _INIT_FLAGS.unpack_from(reply, _INIT_FLAGS_OFFSET)[0] & ~_UNWANTED | _WANTED
            _INIT_FLAGS.pack_into(
                reply, _INIT_FLAGS_OFFSET, flags, _BACKGROUND_REQUESTS, _BACKGROUND_REQUESTS
            )
        os.write(loop.device, reply)
        done()

    loop.after_request = pass_on


def widen_readahead(point: Path) -> None:
    """Let the kernel read further ahead in this mount. Only root may; for others it stays at 128 KiB."""
    if mount := mounts.at(point):
        with contextlib.suppress(OSError):
            Path(f"/sys/class/bdi/{mount.device}/read_ahead_kb").write_text(str(_READAHEAD_KIB))


def write_back(point: Path) -> None:
    """Have the kernel send us the writes that it is caching."""
    # In another process: one that is killed while it waits on its own mount can never end.
    subprocess.run(
        ["sync", "--file-system", point], stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=False
    )
