"""The one place that picks a driver, and says why one can't be had."""

from __future__ import annotations

import errno
import importlib
import logging
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from ..errors import CfsError, Damaged
from ..volume import Volume
from .mounting import fusermount
from .options import Options

log = logging.getLogger(__name__)
trace = logging.getLogger("cfs.trace")

NAMES = ("kernel", "fusepy")
_MODULES = {"auto": "kernel", "kernel": "kernel", "pyfuse3": "kernel", "fusepy": "fusepy_driver"}
_REMEDIES = {
    "kernel": "install cfs again, with a C compiler at hand",
    "fusepy_driver": "apt install libfuse2 (libfuse2t64 on Debian 13, Ubuntu 24.04 and later)",
}


class Connection(Protocol):
    """A mount. Its requests wait whenever no volume is being served."""

    device: int
    """As `st_dev` gives it."""

    def serving(self, volume: Volume, on_end: Callable[[], None]) -> AbstractContextManager[None]:
        """Serve on other threads, and call back if unmounted. On leaving, the volume has all that was accepted."""

    def close(self) -> None:
        """Fail all further calls, and unmount if nobody else has."""


Driver = Callable[[Path, Path, Options], Connection]
"""Mounts, given the store and the mount point."""


def load(choice: str) -> Driver:
    if choice not in _MODULES:
        raise CfsError(f"there is no driver {choice!r}; choose auto, {' or '.join(NAMES)}")
    _require_device()
    module = _MODULES[choice]
    try:
        driver: Driver = importlib.import_module(f".{module}", __package__).Connection
    except (ImportError, OSError, AttributeError) as error:
        name = module.removesuffix("_driver")
        raise CfsError(f"the {name} driver can't be loaded ({error}); {_REMEDIES[module]}") from None
    return driver


def errno_of(error: Exception, request: str) -> int:
    """Return what a program is told when a handler raises. What is no plain refusal is logged."""
    if isinstance(error, Damaged):
        log.error("%s: %s; for the files and the remedy: cfs status", request, error.strerror)
    elif not isinstance(error, OSError) or not error.errno or error.filename:
        log.error("%s failed", request, exc_info=error)
    else:
        return error.errno
    return errno.EIO


def _require_device() -> None:
    try:
        os.close(os.open("/dev/fuse", os.O_RDWR | os.O_CLOEXEC))
    except PermissionError:
        raise CfsError("you may not use /dev/fuse; as root: chmod 666 /dev/fuse") from None
    except OSError:
        raise CfsError(
            "there is no FUSE device /dev/fuse; as root: apt install fuse3 && modprobe fuse "
            "(a container needs --device /dev/fuse)"
        ) from None
    if os.geteuid() and not fusermount():
        raise CfsError("mounting as a user needs fusermount3; to install it: apt install fuse3")
