"""Putting a FUSE mount into the file tree and taking it out: by system call, or else through fusermount3."""

from __future__ import annotations

import ctypes
import errno
import os
import shutil
import socket
import stat
import subprocess
from collections.abc import Collection, Sequence
from pathlib import Path

from .. import mounts
from ..errors import CfsError, refusal
from ..text import printable

_FLAGS = {
    "ro": 1 << 0,
    "nosuid": 1 << 1,
    "nodev": 1 << 2,
    "noexec": 1 << 3,
    "sync": 1 << 4,
    "noatime": 1 << 10,
    "nodiratime": 1 << 11,
    "relatime": 1 << 21,
    "strictatime": 1 << 24,
}
_MS_REMOUNT = 1 << 5
_MNT_FORCE, _MNT_DETACH, _UMOUNT_NOFOLLOW = 1, 2, 8
_CLONE_NEWNS = 0x20000
HELPER_FLAGS = frozenset({"ro", "nosuid", "suid", "nodev", "dev", "noexec", "sync", "noatime"})
"""Those that every release of fusermount and libfuse knows."""

_libc = ctypes.CDLL(None, use_errno=True)


class Busy(CfsError):
    """Something is still open in a mount."""


def fusermount() -> str | None:
    return shutil.which("fusermount3") or shutil.which("fusermount")


def attach(store: Path, point: Path, flags: Collection[str], allow_other: bool) -> int:
    """Mount, and return the device on which the requests arrive."""
    options = ["default_permissions", *["allow_other"] * allow_other]
    device = os.open("/dev/fuse", os.O_RDWR | os.O_CLOEXEC)
    own = [
        f"fd={device}",
        f"rootmode={stat.S_IFDIR:o}",
        f"user_id={os.geteuid()}",
        f"group_id={os.getegid()}",
    ]
    try:
        _mount(store, point, _bits(flags), ",".join(own + options))
        return device
    except OSError as error:
        os.close(device)
        if error.errno != errno.EPERM or not fusermount():
            raise CfsError(f"nothing can be mounted on {printable(point)}: {error.strerror}") from None
    source = os.fspath(store).replace("\\", "\\\\").replace(",", "\\,")
    options += [f"fsname={source}", "subtype=cfs", *sorted(HELPER_FLAGS.intersection(flags))]
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            failure = _run_helper(["-o", ",".join(options)], point, theirs.fileno())
        if failure:
            raise CfsError(f"nothing can be mounted on {printable(point)}: {failure}")
        device = socket.recv_fds(ours, 1, 1)[1][0]
    os.set_inheritable(device, False)
    return device


def device_at(point: Path) -> int:
    """Return the device number of the mount that was just made."""
    mount = mounts.at(point)
    if not mount:
        raise CfsError(f"the mount on {printable(point)} was removed before it was up")
    return mount.device


def remount(mount: mounts.Mount, flags: Collection[str]) -> None:
    try:
        _mount(mount.store, mount.point, _MS_REMOUNT | _bits(flags), "")
    except OSError as error:
        causes = {errno.EBUSY: "a file in it is open for writing", errno.EPERM: "only root may do that"}
        cause = causes.get(error.errno or 0, error.strerror)
        raise CfsError(f"{printable(mount.point)} can't be remounted: {cause}") from None


def detach(point: Path, lazily: bool = False, abort: bool = False) -> None:
    """Take a mount out of the file tree, without a word to its process. `abort` fails the calls that wait on it."""
    flags = _UMOUNT_NOFOLLOW | _MNT_DETACH * lazily | _MNT_FORCE * abort
    if not _libc.umount2(os.fsencode(point), flags):
        return
    code = ctypes.get_errno()
    failure = os.strerror(code)
    if code == errno.EPERM and fusermount():
        failure = _run_helper(["-uz" if lazily else "-u"], point)
    if failure.endswith("busy"):
        raise Busy(
            f"{printable(point)} is busy; close its files and leave its folders "
            f"(`fuser -vm {printable(point)}` shows who is there)"
        )
    if failure:
        raise CfsError(f"{printable(point)} can't be unmounted: {failure}")


def enter_namespace(name: str) -> None:
    """Move this process, which must have one thread, to the mount namespace of a process ID or a file."""
    try:
        with open(f"/proc/{name}/ns/mnt" if name.isdigit() else name, "rb") as namespace:
            if _libc.setns(namespace.fileno(), _CLONE_NEWNS):
                raise refusal(ctypes.get_errno())
    except OSError as error:
        raise CfsError(f"the mount namespace {printable(name)} can't be entered: {error.strerror}") from None


def _bits(flags: Collection[str]) -> int:
    return sum(bit for name, bit in _FLAGS.items() if name in flags)


def _mount(store: Path, point: Path, bits: int, options: str) -> None:
    kind = mounts.TYPE.encode()
    if _libc.mount(os.fsencode(store), os.fsencode(point), kind, ctypes.c_ulong(bits), options.encode()):
        raise refusal(ctypes.get_errno())


def _run_helper(arguments: Sequence[str], point: Path, reply_to: int | None = None) -> str:
    """Return why fusermount failed, or nothing."""
    done = subprocess.run(
        [fusermount() or "fusermount3", *arguments, "--", point],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env={**os.environ, "LC_ALL": "C", "_FUSE_COMMFD": str(reply_to)},
        pass_fds=() if reply_to is None else (reply_to,),
        check=False,
    )
    return printable(done.stderr.strip() or b"fusermount3 failed") if done.returncode else ""
