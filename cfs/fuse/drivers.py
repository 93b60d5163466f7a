"""The one place that picks a driver, and says why one can't be had."""

from __future__ import annotations

import errno
import importlib
import logging
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from ..errors import CfsError, Damaged
from ..volume import Volume

log = logging.getLogger(__name__)

Serve = Callable[[Volume, Path, list[str], Callable[[], None]], None]
"""Mounts a volume with some libfuse options, calls back once that is done, and returns once it is unmounted."""

_REMEDIES = {
    "pyfuse3": "apt install libfuse3-dev pkg-config, then pip install pyfuse3",
    "fusepy": "apt install libfuse2 (libfuse2t64 on Debian 13, Ubuntu 24.04 and later)",
}
NAMES = tuple(_REMEDIES)


def load(choice: str) -> Serve:
    """Return the entry point of a driver, or of the first that loads if `choice` is `auto`."""
    if choice not in ("auto", *NAMES):
        raise CfsError(f"there is no driver {choice!r}; choose auto, {' or '.join(NAMES)}")
    _require_device()
    failures = []
    for name in NAMES if choice == "auto" else (choice,):
        try:
            serve: Serve = importlib.import_module(f".{name}_driver", __package__).serve
            return serve
        except (ImportError, OSError, AttributeError) as error:
            failures.append(f"{name} can't be loaded ({error}); to install it: {_REMEDIES[name]}")
    raise CfsError("no FUSE library: " + "\n  or: ".join(failures))


def fusermount() -> str | None:
    return shutil.which("fusermount3") or shutil.which("fusermount")


def errno_of(error: Exception, request: str) -> int:
    """Return what a program is told when a handler raises. What is no plain refusal is logged."""
    if isinstance(error, Damaged):
        log.error("%s: %s; run cfs fsck", request, error.strerror)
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
