"""The process that serves a mount, from opening the store to letting it go."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path

from .. import config as configuration
from .. import mounts
from ..control.service import Service
from ..control.target import open_store
from ..errors import CfsError
from ..recompress.supervisor import Supervisor
from ..store.store import Mode, create, is_store, is_vacant, load_policy, require_store
from ..text import describe, printable, quoted
from ..volume import Atime, Volume
from . import drivers, unmount
from .events import Events
from .options import Options

log = logging.getLogger(__name__)

_SWITCH_INTERVAL = 0.0005  # seconds that a request may have to wait for the GIL
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def prepare(store: Path, point: Path, options: Options) -> drivers.Driver:
    """Check all that can be checked before mounting, clear a dead mount, and make the store if need be."""
    if options.config:
        configuration.load(options.config)
    if store.is_relative_to(point):
        raise CfsError(
            f"the store {printable(store)} is inside its mount point, where the mount would hide it; "
            "choose a mount point outside it"
        )
    if point.is_relative_to(store):
        raise CfsError(f"{printable(point)} is inside the store; choose a mount point outside it")
    driver = drivers.load(options.driver)
    unmount.clear_if_dead(point)
    if mount := mounts.at(point):
        raise CfsError(
            f"{printable(point)} is in use: {printable(mount.store)} is already mounted there; "
            f"to free it: cfs umount {quoted(point)}"
        )
    if point.exists() and not point.is_dir():
        raise CfsError(f"{printable(point)} is not a folder, so nothing can be mounted on it")
    hidden = _names_in(point)
    if "packs" in hidden and is_store(point):
        raise CfsError(
            f"{printable(point)} is a store, and a mount on it would hide it; the store comes first: "
            f"cfs mount {quoted(point)} {quoted(store)}"
        )
    if point.name == "packs" and is_store(point.parent):
        raise CfsError(f"{printable(point)} is part of a store; choose a mount point outside it")
    if options.read_only or store.is_file() or not is_vacant(store):
        require_store(store)
    else:
        create(store, config=options.config or "default")
        log.warning("made a new, empty store at %s", printable(store))
    if hidden:
        log.warning("%s is not empty; what it holds is hidden until it is unmounted", printable(point))
    point.mkdir(parents=True, exist_ok=True)
    return driver


def _names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except (FileNotFoundError, PermissionError):
        return []


class Session:
    def __init__(self, store: Path, point: Path, options: Options, driver: drivers.Driver) -> None:
        self._store = store
        self._point = point
        self._options = options
        self._driver = driver
        self._flags = options.flags
        self._source = options.config and configuration.path_of(options.config)  # before we change folder
        self._listed: frozenset[str] | None = None
        """The options in the mount table, when it was last read."""
        self._supervisor: Supervisor | None = None

    def run(self, ready: Callable[[], None]) -> None:
        """Serve the mount until it ends, and return once all is on the disk."""
        _tune_process()
        self._policy, self._config = load_policy(self._store, self._options.config)
        with contextlib.ExitStack() as opened, contextlib.ExitStack() as mounted:
            service, volume = self._open(opened, Mode.READ if "ro" in self._flags else Mode.WRITE)
            os.chdir("/")
            gc.freeze()
            events = Events()
            connection = self._driver(self._store, self._point, self._options)
            mounted.callback(connection.close)
            mounted.callback(self._stop_daemon)
            self._read_flags(connection.device)
            with connection.serving(volume, events.end):
                log.info("mounted %s on %s", printable(self._store), printable(self._point))
                ready()  # first, since the daemon inherits the log that this switches to
                self._follow_remounts(service, volume, connection.device, events)
            while not events.is_ended:
                opened.close()
                service, volume = self._reopen(opened)
                with connection.serving(volume, events.end):
                    self._follow_remounts(service, volume, connection.device, events)
            service.leaving = True
        log.info("unmounted %s", printable(self._point))

    def _open(self, stack: contextlib.ExitStack, mode: Mode) -> tuple[Service, Volume]:
        volume = Volume(open_store(self._store, mode, self._config))
        service = stack.enter_context(
            Service(volume.store, self._policy, volume, self._point, policy_source=self._source)
        )
        service.expects_daemon = self._options.recompress and mode is Mode.WRITE
        volume.store.syncs_remotely = "remote_sync" in self._options.flags
        volume.snapshots.follow_bucket()
        self._set_atime(volume)
        return service, volume

    def _reopen(self, stack: contextlib.ExitStack) -> tuple[Service, Volume]:
        try:
            return self._open(stack, Mode.WRITE)
        except (CfsError, OSError) as error:
            log.error("%s stays read-only: %s", printable(self._point), describe(error))
            self._flags.add("ro")
            return self._open(stack, Mode.READ)

    def _follow_remounts(self, service: Service, volume: Volume, device: int, events: Events) -> None:
        """Return once the mount ends, or needs a store that it can write to."""
        while volume.store.writable or "ro" in self._flags:
            self._set_atime(volume)
            service.expects_daemon = self._options.recompress and "ro" not in self._flags
            if not service.expects_daemon:
                self._stop_daemon()
            elif not self._supervisor:
                self._supervisor = Supervisor(self._store)
                self._supervisor.start(self._config.idle.quiet)
            events.wait()
            if events.is_ended:
                return
            self._read_flags(device)

    def _read_flags(self, device: int) -> None:
        """The kernel doesn't tell FUSE of a remount, so we look for one in the mount table."""
        mount = mounts.at(self._point)
        if mount and mount.device == device:
            if self._listed not in (None, mount.options):
                self._flags = mount.flags - {"ro"} | ({"ro"} if mount.read_only else set())
            self._listed = mount.options

    def _set_atime(self, volume: Volume) -> None:
        chosen = next((atime for atime in Atime if atime.value in self._flags), Atime.RELATIVE)
        volume.usage.set_atime(
            Atime.NEVER if "ro" in self._flags else chosen, "nodiratime" not in self._flags
        )

    def _stop_daemon(self) -> None:
        if self._supervisor:
            self._supervisor.close()
            self._supervisor = None


def _tune_process() -> None:
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.set_threshold(50_000)  # requests make many tuples and next to no cycles
    # Left alone, glibc gives each block's buffer back to the kernel, and faults it in again for the next.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 5 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 2)
