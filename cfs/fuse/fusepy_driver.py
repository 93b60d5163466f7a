"""The driver that needs no compiler: a libfuse 2 session through fusepy, from mounting to unmounting.

Requests are served on threads of our own. On libfuse's, Python would forget all that a thread keeps,
its connection to the index included, after every request.
"""

from __future__ import annotations

import ctypes
import errno
import os
import select
import signal
import threading
from collections.abc import Callable
from ctypes import c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import fuse

from ..errors import CfsError
from ..volume import Volume
from . import kernel
from .fusepy_operations import ENCODING, Binding, Operations

# Every change to a name comes through the kernel, so it may remember names, though not attributes.
_OPTIONS = ["use_ino", "big_writes", "attr_timeout=0", "entry_timeout=86400", "negative_timeout=86400"]
_THREADS = 10  # they mostly wait: for a sync, an encoder or a decoder
_LAST_REQUESTS = 1000  # that a thread still serves once it should stop: the kernel may have queued writes


def _function(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.CFUNCTYPE(result, *arguments)((name, fuse._libfuse))


_setup = _function("fuse_setup", c_void_p, c_int, c_void_p, c_void_p, c_size_t, c_void_p, c_void_p, c_void_p)
_teardown = _function("fuse_teardown", None, c_void_p, c_void_p)
_session_of = _function("fuse_get_session", c_void_p, c_void_p)
_channel_of = _function("fuse_session_next_chan", c_void_p, c_void_p, c_void_p)
_device_of = _function("fuse_chan_fd", c_int, c_void_p)
_request_size = _function("fuse_chan_bufsize", c_size_t, c_void_p)
_process = _function("fuse_session_process", None, c_void_p, c_void_p, c_size_t, c_void_p)


def serve(volume: Volume, point: Path, options: list[str], ready: Callable[[], None]) -> None:
    stopping = threading.Event()

    def catch_signals() -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: stopping.set())

    def main(count: int, words: Any, handlers: Any, size: int, _: None) -> int:
        place = c_void_p()
        mount = _setup(count, words, handlers, size, ctypes.byref(place), ctypes.byref(c_int()), None)
        if not mount:
            raise CfsError("FUSE refused the mount")
        catch_signals()  # again: fusepy has given SIGINT to libfuse
        workers = _Workers(_session_of(mount), on_end=stopping.set)
        try:
            while not stopping.wait(volume.store.config.store.commit_interval * 0.8):
                if volume.handles.writers:  # only writes through a mapping wait in the kernel
                    kernel.write_back(point)
                    volume.store.request_commit()
            if volume.handles.writers:
                kernel.write_back(point)
        finally:
            workers.stop()
            _teardown(mount, place)
        return 0

    catch_signals()
    fuse._libfuse.fuse_main_real = main
    Binding(
        Operations(volume, ready),
        os.fsencode(point).decode(ENCODING),
        raw_fi=True,
        encoding=ENCODING,
        foreground=True,
        # Only where it is needed, since some releases of fusermount3 refuse it.
        options=options + _OPTIONS + ["nonempty"] * bool(os.listdir(point)),
    )


class _Workers:
    def __init__(self, session: int, on_end: Callable[[], None]) -> None:
        self._session = session
        self._channel = _channel_of(session, None)
        self._device = _device_of(self._channel)
        self._on_end = on_end
        self._stopping = False
        self._bell = os.eventfd(0, os.EFD_CLOEXEC)
        os.set_blocking(self._device, False)
        self._threads = [threading.Thread(target=self._work, name="request") for _ in range(_THREADS)]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping = True
        os.eventfd_write(self._bell, 1)
        for thread in self._threads:
            thread.join()
        os.close(self._bell)

    def _work(self) -> None:
        request = ctypes.create_string_buffer(_request_size(self._channel))
        left = _LAST_REQUESTS
        try:
            with select.epoll() as waiting:
                waiting.register(self._device, select.EPOLLIN | select.EPOLLEXCLUSIVE)
                waiting.register(self._bell, select.EPOLLIN)
                while left:
                    left -= self._stopping
                    try:
                        _process(self._session, request, os.readv(self._device, [request]), self._channel)
                    except BlockingIOError:
                        if self._stopping:
                            return
                        waiting.poll()
                    except OSError as error:
                        if error.errno != errno.ENOENT:  # which only means that a request was taken back
                            return
        finally:
            self._on_end()
