"""The second driver: a libfuse 2 session through fusepy, from mounting to unmounting.

Requests are served on threads of our own. On libfuse's, Python would forget all that a thread keeps,
its connection to the index included, after every request.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import os
import select
import threading
from collections.abc import Callable, Iterator
from ctypes import c_int, c_int64, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import fuse

from .. import buckets
from ..errors import CfsError
from ..volume import Volume
from ..volume.snapshots import Stale
from . import mounting
from .files import OpenFiles
from .fusepy_operations import ENCODING, Binding, Operations
from .kernel import protocol
from .kernel.notify import Notifier
from .kernel.waits import Interrupts
from .mappings import Mappings
from .options import Options

# Every change to a name comes through the kernel, so it may remember names, though not attributes.
_OPTIONS = ["use_ino", "big_writes", "attr_timeout=0", "entry_timeout=86400", "negative_timeout=86400"]
_OPTIONS += ["subtype=cfs", "default_permissions"]
_FOLLOWING = ["entry_timeout=1", "negative_timeout=1"]  # but in a bucket, another machine changes names
_LOOKUP, _INTERRUPT = 1, 36  # opcodes
_THREADS = 10  # they mostly wait: for a sync, an encoder or a decoder
_THREADS_FOR_A_BUCKET = 64  # in an outage, each program that waits holds one
_LAST_REQUESTS = 1000  # that a thread still serves once it should stop: the kernel may have queued writes


_Fallocate = ctypes.CFUNCTYPE(
    c_int, ctypes.c_char_p, c_int, c_int64, c_int64, ctypes.POINTER(fuse.fuse_file_info)
)


class _Handlers(ctypes.Structure):
    """libfuse 2.9's table, of which fusepy knows only the start."""

    _fields_ = (("known", fuse.fuse_operations), ("unused", c_void_p * 4), ("fallocate", _Fallocate))


def _function(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.CFUNCTYPE(result, *arguments)((name, fuse._libfuse))


_setup = _function("fuse_setup", c_void_p, c_int, c_void_p, c_void_p, c_size_t, c_void_p, c_void_p, c_void_p)
_teardown = _function("fuse_teardown", None, c_void_p, c_void_p)
_session_of = _function("fuse_get_session", c_void_p, c_void_p)
_channel_of = _function("fuse_session_next_chan", c_void_p, c_void_p, c_void_p)
_device_of = _function("fuse_chan_fd", c_int, c_void_p)
_request_size = _function("fuse_chan_bufsize", c_size_t, c_void_p)
_process = _function("fuse_session_process", None, c_void_p, c_void_p, c_size_t, c_void_p)


class Connection:
    def __init__(self, store: Path, point: Path, options: Options) -> None:
        self._point = point
        self._operations = Operations("debug" in options.flags)
        self._place = c_void_p()
        # libfuse splits at commas, and takes octal escapes.
        source = "".join(
            chr(b) if 32 < b < 127 and b not in b",\\" else f"\\{b:03o}" for b in os.fsencode(store)
        )
        flags = options.flags & (mounting.HELPER_FLAGS | {"allow_other", "allow_root"})
        # Only where it is needed, since some releases of fusermount3 refuse it.
        flags |= {"nonempty"} if os.listdir(point) else set()
        follows = options.read_only and buckets.address_of(store)
        fuse._libfuse.fuse_main_real = self._mount
        binding = Binding(
            self._operations,
            os.fsencode(point).decode(ENCODING),
            raw_fi=True,
            encoding=ENCODING,
            foreground=True,
            options=[f"fsname={source}", *sorted(flags), *_OPTIONS, *(_FOLLOWING if follows else [])],
        )
        binding.operations = self._operations  # fusepy takes the mount to be over
        self.device = mounting.device_at(point)

    @contextlib.contextmanager
    def serving(self, volume: Volume, on_end: Callable[[], None]) -> Iterator[None]:
        workers = _Workers(_session_of(self._handle), self._operations, on_end, volume.store.is_remote)
        mappings = Mappings(volume, self._point, self.device, workers.evict)
        self._operations.serve(volume, OpenFiles(volume, mappings))
        volume.snapshots.subscribe(workers.invalidate)
        workers.start()
        try:
            yield
        finally:
            mappings.close()
            workers.stop()

    def close(self) -> None:
        _teardown(self._handle, self._place)

    def _mount(self, count: int, words: Any, handlers: Any, size: int, _: None) -> int:
        """Stands in for libfuse's main function, and returns once it has mounted."""
        # Kept, since libfuse calls them for as long as it is mounted.
        table = self._handlers = _Handlers(handlers.contents, fallocate=_Fallocate(self._fallocate))
        results = ctypes.byref(self._place), ctypes.byref(c_int())
        self._handle = _setup(count, words, ctypes.byref(table), ctypes.sizeof(table), *results, None)
        if not self._handle:
            raise CfsError("FUSE refused the mount")
        return 0

    def _fallocate(self, path: bytes | None, mode: int, offset: int, length: int, info: Any) -> int:
        try:
            self._operations("fallocate", mode, offset, length, info.contents)
        except OSError as error:
            return -(error.errno or errno.EIO)
        return 0


class _Workers:
    def __init__(
        self, session: int, operations: Operations, on_end: Callable[[], None], is_remote: bool
    ) -> None:
        self._operations = operations
        self._interrupts = Interrupts() if is_remote else None
        self._session = session
        self._channel = _channel_of(session, None)
        self._device = _device_of(self._channel)
        self._on_end = on_end
        self._stopping = False
        self._bell = os.eventfd(0, os.EFD_CLOEXEC)
        os.set_blocking(self._device, False)
        count = _THREADS_FOR_A_BUCKET if is_remote else _THREADS
        self._threads = [threading.Thread(target=self._work, name="request") for _ in range(count)]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def evict(self, ino: int, offset: int, length: int) -> None:
        for node in self._operations.nodes_of(ino):
            Notifier(self._device).invalidate_data(node, offset, length)

    def invalidate(self, stale: Stale) -> None:
        """Names are all that the kernel keeps: it drops a file's pages whenever that is opened."""
        for folder, name in stale.names:
            if node := self._operations.folder_nodes.get(folder):
                Notifier(self._device).invalidate_entry(node, name)

    def stop(self) -> None:
        self._stopping = True
        if self._interrupts:
            self._interrupts.interrupt_all()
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
                        self._serve(request, os.readv(self._device, [request]))
                    except BlockingIOError:
                        if self._stopping:
                            return
                        waiting.poll()
                    except OSError as error:
                        if error.errno != errno.ENOENT:  # which only means that a request was taken back
                            return
        finally:
            if not self._stopping:
                self._on_end()

    def _serve(self, request: ctypes.Array[ctypes.c_char], size: int) -> None:
        _, opcode, unique, node = protocol.IN_HEADER.unpack_from(request)
        interrupts = self._interrupts
        if interrupts and opcode == _INTERRUPT:
            (wanted,) = protocol.INTERRUPT_IN.unpack_from(request, protocol.IN_HEADER.size)
            # Another thread may have only just read that request. The kernel then sends this one again.
            if not interrupts.interrupt(wanted):
                os.write(
                    self._device, protocol.OUT_HEADER.pack(protocol.OUT_HEADER.size, -errno.EAGAIN, unique)
                )
            return
        with self._operations.request(node, is_lookup=opcode == _LOOKUP) as stack:
            if interrupts:
                interrupts.begin(unique)
                stack.enter_context(interrupts.serving(unique))
            _process(self._session, request, size, self._channel)
