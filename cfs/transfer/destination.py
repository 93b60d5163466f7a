"""Making files outside any store. Every call takes a folder's descriptor and one name, and follows no symlink."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import os
import stat

from ..errors import refusal
from ..store.model import Inode
from ..text import printable
from ..volume import acl

_ZERO_PAGE = bytes(4096)
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)
_NOT_OURS = (errno.EPERM, errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS)  # EINVAL: not in our user namespace


def is_plain(name: bytes) -> bool:
    """Say whether a name can mean only an entry of the folder that it is used in."""
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


def look(folder: int, name: bytes) -> os.stat_result | None:
    try:
        return os.lstat(name, dir_fd=folder)
    except FileNotFoundError:
        return None


def discard(folder: int, name: bytes) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(name, dir_fd=folder)


def create(folder: int, name: bytes) -> int:
    return os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW, 0o600, dir_fd=folder)


def write(file: int, offset: int, data: bytes) -> None:
    """Write into a new file that has its size already. Pages of zeros stay holes, as they may have been."""
    start = 0
    for page in range(0, len(data), len(_ZERO_PAGE)):
        if data.startswith(_ZERO_PAGE, page):
            _write_all(file, offset + start, memoryview(data)[start:page])
            start = page + len(_ZERO_PAGE)
    _write_all(file, offset + start, memoryview(data)[start:])


def _write_all(file: int, offset: int, data: memoryview) -> None:
    while data:
        written = os.pwrite(file, data, offset)
        offset, data = offset + written, data[written:]


def sync_filesystem(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise refusal(ctypes.get_errno())


def make_special(folder: int, name: bytes, inode: Inode) -> None:
    if stat.S_ISLNK(inode.mode):
        os.symlink(inode.target, name, dir_fd=folder)
    else:
        os.mknod(name, stat.S_IFMT(inode.mode) | 0o600, inode.rdev, dir_fd=folder)


def publish(folder: int, interim: bytes, name: bytes, overwrite: bool) -> bool:
    """Give a finished file its name, and say whether another had it. Unless told to, this never replaces one."""
    try:
        os.link(interim, name, src_dir_fd=folder, dst_dir_fd=folder, follow_symlinks=False)
    except OSError as error:
        if error.errno not in (errno.EEXIST, *_NO_LINKS):
            raise
    else:
        os.unlink(interim, dir_fd=folder)
        return False
    old = look(folder, name)
    if old and not overwrite:
        raise FileExistsError(errno.EEXIST, f"{printable(name)} exists; --overwrite replaces it")
    if old and stat.S_ISDIR(old.st_mode):
        os.rmdir(name, dir_fd=folder)
    os.rename(interim, name, src_dir_fd=folder, dst_dir_fd=folder)
    return bool(old)


def set_owner(file: int | str, inode: Inode) -> bool:
    """Give a file its owner, or failing that its group, and say whether it has both."""
    for uid in (inode.uid, -1):
        try:
            os.chown(file, uid, inode.gid)
            return uid != -1
        except OSError as error:
            if error.errno not in _NOT_OURS:
                raise
    return False


def set_attributes(file: int | str, inode: Inode, xattrs: dict[bytes, bytes], owned: bool) -> list[str]:
    """Set all but the owner, which comes first since it clears capabilities. Return what could not be set."""
    faults = []

    def note(what: str, error: Exception) -> None:
        faults.append(f"copied without {what}: {getattr(error, 'strerror', error)}")

    mode = inode.mode & 0o7777
    # Those that the file has inherited from the destination would come into force with its mode.
    for name in set(acl.NAMES if stat.S_ISDIR(inode.mode) else [acl.ACCESS]) - xattrs.keys():
        with contextlib.suppress(OSError):
            os.removexattr(file, name)
    # ACLs last: they set the mode, and setting other xattrs takes the right to write.
    for name, value in sorted(xattrs.items(), key=lambda xattr: xattr[0] in acl.NAMES):
        try:
            os.setxattr(file, name, value)
        except (OSError, ValueError) as error:
            note(printable(name), error)
            if name == acl.ACCESS:
                mode = acl.safe_mode(mode, value)
    if not owned and not stat.S_ISDIR(inode.mode):
        mode &= ~(stat.S_ISUID | stat.S_ISGID)  # it would run as whoever exported it
    try:
        if not stat.S_ISLNK(inode.mode):
            os.chmod(file, mode)
    except OSError as error:
        note("its mode", error)
    try:
        os.utime(file, ns=(inode.atime, inode.mtime))
    except OSError as error:
        note("its times", error)
    return faults
