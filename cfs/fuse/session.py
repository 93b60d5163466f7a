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
from ..store.store import Mode, create, is_vacant, load_policy, require_store
from ..text import printable
from ..volume import Volume
from . import drivers, unmount
from .options import Options

log = logging.getLogger(__name__)

_SWITCH_INTERVAL = 0.0005  # seconds that a request may have to wait for the GIL
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def prepare(store: Path, point: Path, options: Options) -> drivers.Serve:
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
    serve = drivers.load(options.driver)
    unmount.clear_if_dead(point)
    if mount := mounts.at(point):
        raise CfsError(
            f"{printable(point)} is in use: {printable(mount.store)} is already mounted there; "
            f"to free it: cfs umount {printable(point)}"
        )
    if point.exists() and not point.is_dir():
        raise CfsError(f"{printable(point)} is not a folder, so nothing can be mounted on it")
    if options.read_only or store.is_file() or not is_vacant(store):
        require_store(store)
    else:
        create(store, config=options.config or "default")
    point.mkdir(parents=True, exist_ok=True)
    return serve


def run(store: Path, point: Path, options: Options, serve: drivers.Serve, ready: Callable[[], None]) -> None:
    """Serve the mount until it ends, and return once all is on the disk."""
    _tune_process()
    policy, config = load_policy(store, options.config)
    with contextlib.ExitStack() as stack:
        opened = open_store(store, Mode.READ if options.read_only else Mode.WRITE, config)
        volume = Volume(opened, atime="noatime" not in options.flags)
        service = stack.enter_context(Service(opened, policy, volume, point))
        service.expects_daemon = options.recompress and not options.read_only
        supervisor = stack.enter_context(contextlib.closing(Supervisor(store)))

        def mounted() -> None:
            log.info("mounted %s on %s", printable(store), printable(point))
            ready()  # first, since the daemon inherits the log that this switches to
            if service.expects_daemon:
                supervisor.start(config.idle.quiet)

        os.chdir("/")
        gc.freeze()
        serve(volume, point, options.for_libfuse(store), mounted)
        service.leaving = True
    log.info("unmounted %s", printable(point))


def _tune_process() -> None:
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.set_threshold(50_000)  # requests make many tuples and next to no cycles
    # Left alone, glibc gives each block's buffer back to the kernel, and faults it in again for the next.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 5 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 2)
