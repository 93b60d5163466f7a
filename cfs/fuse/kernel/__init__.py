"""The default driver, which speaks the kernel's protocol on /dev/fuse and needs no FUSE library."""

from __future__ import annotations

import contextlib
import logging
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from ... import mounts
from ...errors import CfsError
from ...store.model import ROOT
from ...volume import Volume
from ...volume.snapshots import Stale
from .. import mounting
from ..files import OpenFiles
from ..mappings import Mappings
from ..options import Options
from . import handshake
from ._channel import Channel
from .handlers import Context, Handlers
from .loop import Loop
from .notify import Notifier

log = logging.getLogger(__name__)

_READAHEAD_KIB = 2048  # two of the largest requests, so that one is served while the other is read


class Connection:
    def __init__(self, store: Path, point: Path, options: Options) -> None:
        flags = options.flags
        self._point = point
        self._debug = "debug" in flags
        # The kernel knows only allow_other, and leaves allow_root to us.
        self._only_for = {0, os.geteuid()} if "allow_root" in flags and "allow_other" not in flags else None
        self._descriptor = mounting.attach(store, point, flags, bool(flags & {"allow_other", "allow_root"}))
        self._is_mounted = True
        self.device = mounting.device_at(point)
        self.notifier = Notifier(self._descriptor)
        try:
            os.set_blocking(self._descriptor, False)
            self._channel = Channel(self._descriptor, handshake.LARGEST_WRITE)
            self._agreement = handshake.shake_hands(self._channel)
        except BaseException:
            self.close()
            raise
        if self._debug:
            log.info("agreed with the kernel on FUSE 7.%d and %r", *self._agreement)
        self._widen_readahead()

    @contextlib.contextmanager
    def serving(self, volume: Volume, on_end: Callable[[], None]) -> Iterator[None]:
        channel, notifier = self._channel, self.notifier
        mappings = Mappings(volume, self._point, self.device, notifier.invalidate_data)
        files, is_restricted = OpenFiles(volume, mappings), bool(self._only_for)
        context = Context(volume, files, channel, notifier, self._agreement, is_restricted, self._debug)
        loop = Loop(channel, Handlers(context), self._only_for, self._debug)
        volume.handles.keep_while(channel.is_held)
        volume.store.subscribe(lambda inos: notifier.invalidate_attributes(filter(channel.is_held, inos)))
        volume.snapshots.subscribe(self._invalidate)
        is_stopped = False

        def serve() -> None:
            try:
                loop.run()
                self._is_mounted = is_stopped
            except Exception:
                log.exception("the request loop failed")
                self._disconnect()
            if not is_stopped:
                on_end()

        channel.resume()
        thread = threading.Thread(target=serve, name="requests")
        thread.start()
        try:
            yield
        finally:
            mappings.close()
            is_stopped = True
            channel.stop()
            thread.join()

    def close(self) -> None:
        mount = mounts.at(self._point)
        self._disconnect()
        if self._is_mounted and mount and mount.device == self.device:
            try:
                mounting.detach(self._point, lazily=True)
            except CfsError as error:
                log.warning("%s", error)

    def _invalidate(self, stale: Stale) -> None:
        def is_cached(ino: int) -> bool:
            return ino == ROOT or self._channel.is_held(ino)

        for folder, name in stale.names:
            if is_cached(folder):
                self.notifier.invalidate_entry(folder, name)
        for ino in filter(is_cached, stale.inos):
            self.notifier.invalidate_data(ino)

    def _disconnect(self) -> None:
        """Close the device but keep its number taken, since other threads may still send notifications."""
        nothing = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nothing, self._descriptor, inheritable=False)
        os.close(nothing)

    def _widen_readahead(self) -> None:
        """Only root may; for others it stays at 128 KiB."""
        name = f"{os.major(self.device)}:{os.minor(self.device)}"
        with contextlib.suppress(OSError):
            Path(f"/sys/class/bdi/{name}/read_ahead_kb").write_text(str(_READAHEAD_KIB))
