"""Running a mount in the background, and where it logs."""

from __future__ import annotations

import contextlib
import logging
import os
import socket
import sys
from collections.abc import Callable
from pathlib import Path

from ..errors import CfsError
from ..text import describe, printable

log = logging.getLogger(__name__)

_READY = b"\0"
_LOG_SIZE = 4 << 20
LOG_FORMAT = "%(asctime)s cfs[%(process)d] %(levelname)s: %(message)s"


def default_log() -> Path:
    """Not in the store: that may be read-only or full, which is when a log matters most."""
    return (
        Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "cfs" / "mount.log"
    )


def open_log(path: str | None) -> int:
    """Return a descriptor that appends to the log. If the default one can't be had, nothing is logged."""
    place = Path(path) if path else default_log()
    try:
        if not path:
            place.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if place.exists() and place.stat().st_size > _LOG_SIZE:
                place.replace(f"{place}.1")
        return os.open(place, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    except OSError as error:
        if path:
            raise CfsError(f"the log {printable(place)} can't be opened: {error.strerror}") from None
        return os.open(os.devnull, os.O_WRONLY)


def fill_closed_streams() -> None:
    """Some launchers close these, and a file of ours that took one's number would be lost when we detach."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115


def notify_service_manager() -> None:
    """Tell systemd, if it started this process, that the mount is up."""
    if address := os.environ.pop("NOTIFY_SOCKET", None):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, contextlib.suppress(OSError):
            manager.sendto(b"READY=1", "\0" + address[1:] if address.startswith("@") else address)


def detach(run: Callable[[Callable[[], None]], None], log_path: str | None) -> str:
    """Call `run` in a process of its own, and return once it calls back, with the warnings that it gave so far.

    If it fails before that, its error is raised here.
    """
    log_file = open_log(log_path)
    with open(os.memfd_create("cfs-mount"), "w+b") as early:
        listen, tell = os.pipe()
        sys.stdout.flush()
        child = os.fork()
        if not child:
            os.close(listen)
            os._exit(0 if os.fork() else _serve(run, tell, early.fileno(), log_file))
        os.close(tell)
        os.close(log_file)
        os.waitpid(child, 0)
        with open(listen, "rb") as pipe:
            answer = pipe.read()
        early.seek(0)
        said = early.read().decode(errors="replace").strip()
    if answer != _READY:
        cause = answer.decode(errors="replace") or "the mount's process died"
        raise CfsError(f"{cause}\n{said}" if said else cause)
    return said


def _close_inherited() -> None:
    """A lock or a pipe of the caller's must not stay open for as long as the mount lives."""
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        with contextlib.suppress(OSError):  # the listing's own is gone
            if descriptor > 2 and os.get_inheritable(descriptor):  # none that Python opened is
                os.close(descriptor)


def _serve(run: Callable[[Callable[[], None]], None], tell: int, early: int, log_file: int) -> int:
    """Until the mount is up, what libfuse and fusermount print is kept for the user to see."""
    nothing = os.open(os.devnull, os.O_RDWR)
    for source, target in ((nothing, 0), (nothing, 1), (early, 2)):
        os.dup2(source, target)
    _close_inherited()
    to_log = logging.StreamHandler(open(log_file, "w", closefd=False, errors="replace"))  # noqa: SIM115
    to_log.setFormatter(logging.Formatter(LOG_FORMAT))
    to_user = logging.StreamHandler()
    to_user.setFormatter(logging.Formatter("cfs: %(message)s"))
    to_user.setLevel(logging.WARNING)
    logging.basicConfig(level=logging.INFO, handlers=[to_log, to_user], force=True)
    waiting = True

    def answer(message: bytes) -> None:
        nonlocal waiting
        waiting = False
        logging.getLogger().removeHandler(to_user)
        os.dup2(log_file, 2)
        # No sooner: until now Ctrl-C should reach us, and autofs lets only its own process group mount.
        os.setsid()
        with contextlib.suppress(BrokenPipeError):  # the command was killed while it waited
            os.write(tell, message)
        os.close(tell)

    try:
        run(lambda: answer(_READY))
    except BaseException as error:
        if waiting:
            answer(describe(error).encode())
        log.error("%s", describe(error), exc_info=not isinstance(error, CfsError | OSError))
        return 1
    return 0
