"""The daemon's life: beside a mount until that ends, or on an unmounted store that it holds only to work."""

from __future__ import annotations

import contextlib
import fcntl
import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .. import control, mounts
from ..config import ConfigError
from ..errors import CfsError, StoreInUse
from ..store.store import CONFIG_NAME, INDEX_NAME, load_policy
from ..text import printable, quoted
from . import link
from .priority import lower_priority
from .scheduler import Scheduler, Stopped

log = logging.getLogger(__name__)

_LONGEST_SLEEP = 3600.0  # seconds; the clock may be set, or the machine suspended
_WATCH_EVERY = 2.0  # seconds between looks at a store that nobody is serving


def run(store: Path, config: str | None = None, supervised: bool = False) -> None:
    """Work until told to stop or, if the store is mounted now, until that mount ends."""
    if config or not link.is_mounted(store):  # a mount has a valid policy, whatever its file says by now
        load_policy(store, config)
    if (mount := mounts.of(store)) and mount.read_only:
        raise CfsError(f"{printable(store)} is mounted read-only, so it can't be recompressed")
    lower_priority()
    stop = threading.Event()
    is_tied = supervised or link.is_mounted(store)
    if is_tied:
        threading.Thread(target=_end_with_mount, args=(store,), daemon=True).start()
    with _sole_daemon(store, wait=supervised):
        while not stop.is_set():
            if is_tied or link.is_mounted(store):
                _on_signal(lambda: os._exit(0))  # the mount holds all that is worth keeping
                _beside_mount(store, config, stop)
            else:
                _on_signal(stop.set)
                _alone(store, config, stop)


def _on_signal(action: Callable[[], None]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: action())


@contextlib.contextmanager
def _sole_daemon(store: Path, wait: bool) -> Iterator[None]:
    folder = os.open(store / "packs", os.O_RDONLY | os.O_CLOEXEC)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise CfsError(
                f"{printable(store)} already has a daemon; to see what it is doing: cfs status {quoted(store)}"
            ) from None
        yield
    finally:
        os.close(folder)


def _end_with_mount(store: Path) -> None:
    with contextlib.suppress(CfsError):
        control.ask(store, "await_close")
    os._exit(0)


def _beside_mount(store: Path, config: str | None, stop: threading.Event) -> None:
    """Return once the mount is closing, or has another policy."""
    outdated = threading.Event()

    def await_policy(seen: str) -> None:
        with contextlib.suppress(CfsError):
            control.ask(store, "await_policy", seen=seen)
        outdated.set()

    with contextlib.suppress(control.WriterGone, Stopped), contextlib.ExitStack() as stack:
        threading.Thread(target=await_policy, args=(control.ask(store, "policy"),), daemon=True).start()
        mount = stack.enter_context(link.to_mount(store, config))
        policy, scheduler = mount.call("policy"), Scheduler(mount, outdated)
        while True:
            seen = mount.call("status")["commits"]
            if outdated.is_set() or mount.call("policy") != policy:
                break
            scheduler.work()
            due = scheduler.next_due()
            seconds = _LONGEST_SLEEP if due is None else min(_LONGEST_SLEEP, max(0, due - time.time()))
            mount.call("await_commit", seen=seen, seconds=seconds)
    stop.wait(_WATCH_EVERY / 2)


def _alone(store: Path, config: str | None, stop: threading.Event) -> None:
    """Do what is due, let the store go, and return once there may be more to do."""
    due: float | None = time.time() + _WATCH_EVERY
    try:
        with contextlib.suppress(StoreInUse, Stopped), link.as_writer(store, config, yields=True) as own:
            scheduler = Scheduler(own, stop)
            scheduler.work()
            due = scheduler.next_due()
    except ConfigError as error:
        log.error("waiting for a valid policy: %s", error)
        due = time.time() + _LONGEST_SLEEP
    seen = _signature(store)
    while not stop.wait(_WATCH_EVERY) and _signature(store) == seen and (due is None or time.time() < due):
        pass


def _signature(store: Path) -> list[int]:
    """Whoever opens a store to write it changes the index's time."""
    return [path.stat().st_mtime_ns for path in (store / INDEX_NAME, store / CONFIG_NAME) if path.exists()]
