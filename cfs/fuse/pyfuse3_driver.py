"""The default driver: a pyfuse3 session from mounting to unmounting."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Collection
from pathlib import Path

import pyfuse3

from ..errors import CfsError
from ..volume import Volume
from . import kernel
from .loop import Loop
from .pyfuse3_operations import Operations, invalidate

_SPARE_TASKS = 8
_DRAIN_QUIET, _DRAIN_LIMIT = 0.1, 2.0  # seconds; before Linux 6.16, a sync doesn't wait for FUSE's writes


def serve(volume: Volume, point: Path, options: list[str], ready: Callable[[], None]) -> None:
    loop = Loop()
    operations = Operations(volume, loop)
    pyfuse3.trio = loop  # type: ignore[attr-defined]
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: stopping.set())
    try:
        pyfuse3.init(operations, str(point), set(options))
    except RuntimeError:
        raise CfsError("FUSE refused the mount") from None
    session = threading.Lock()

    def while_mounted(inos: Collection[int]) -> None:
        with session:
            if loop.device >= 0:
                invalidate(inos)

    def attend() -> None:
        """Keep the kernel's cache from holding writes past a commit interval, or past our end."""
        operations.shaken_hands.wait()
        kernel.widen_readahead(point)
        ready()
        while not stopping.wait(volume.store.config.store.commit_interval * 0.8):
            if volume.handles.writers:
                kernel.write_back(point)
                volume.store.request_commit()
        if loop.device >= 0:
            kernel.write_back(point)
            deadline = time.monotonic() + _DRAIN_LIMIT
            while time.monotonic() < min(deadline, volume.state.last_used + _DRAIN_QUIET):
                time.sleep(_DRAIN_QUIET / 4)
            loop.stop()

    volume.handles.kernel_remembers = True
    volume.stored.on_change = while_mounted
    threading.Thread(target=attend, name="attend", daemon=True).start()
    try:
        loop.run(pyfuse3.main(min_tasks=_SPARE_TASKS, max_tasks=1 << 20))
    finally:
        with session:
            loop.device = -1
        stopping.set()
        pyfuse3.close(unmount=True)
