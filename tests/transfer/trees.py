"""Trees outside a store: making them, comparing them, and running a command as their plain owner."""

import os
import stat
import subprocess

from cfs.store.store import Mode
from cfs.transfer.descent import FOLDER

from ..support import CFS, environment, noise, open_volume, text

IS_ROOT = os.geteuid() == 0


def plant(top, files):
    for name, data in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(data)
    return top


def varied(top):
    """Make a tree with every kind of file and attribute that this user can."""
    plant(
        top,
        {
            "empty": b"",
            "docs/small": text(100),
            "docs/deeper/large": text(200_000, 1) + bytes(900_000) + b"end",
            "noise": noise(10_000),
            "zeros": bytes(20_000),
            "n" * 255: b"long",
            os.fsdecode(b"odd \xff\n\x1b[31m"): b"odd",
            "locked/inside": b"inside",
        },
    )
    (top / "vacant").mkdir()
    os.link(top / "docs/small", top / "twin")
    os.link(top / "docs/small", top / "docs/small2")
    os.symlink("docs/small", top / "link")
    os.symlink("/no/such/place", top / "dangling")
    os.link(top / "link", top / "link2", follow_symlinks=False)
    os.mkfifo(top / "fifo")
    os.mknod(top / "socket", stat.S_IFSOCK | 0o640)
    for name in (".", "docs", "noise"):
        os.setxattr(top / name, "user.note", b"\0of " + name.encode())
    if IS_ROOT:
        os.mknod(top / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
        os.setxattr(top / "link", "trusted.note", b"on a symlink", follow_symlinks=False)
        for name in (".", "noise", "dangling", "docs", "fifo"):
            os.lchown(top / name, 1234, 5678)
    for name, mode in {".": 0o751, "noise": 0o6755, "docs": 0o3775, "empty": 0o400, "locked": 0o555}.items():
        os.chmod(top / name, mode)
    for number, path in enumerate([top, *top.rglob("*")]):
        os.utime(path, ns=(10**18 + number, 10**9 * (number - 3) + 123_456_789), follow_symlinks=False)
    return top


def describe(top):
    """Return, by path, all that a copy must keep but access times."""
    found, first_names = {}, {}
    for path in [top, *sorted(top.rglob("*"))]:
        status, name = path.lstat(), os.fspath(path.relative_to(top))
        kind = stat.S_IFMT(status.st_mode)
        found[name] = (
            oct(status.st_mode),
            status.st_uid,
            status.st_gid,
            status.st_mtime_ns,
            status.st_rdev,
            first_names.setdefault(status.st_ino, name),
            path.read_bytes() if kind == stat.S_IFREG else kind == stat.S_IFLNK and os.readlink(path),
            {key: os.getxattr(path, key, follow_symlinks=False) for key in _xattr_names(path)},
        )
    return found


def _xattr_names(path):
    return os.listxattr(path, follow_symlinks=False)


def contents(top):
    return {os.fspath(path.relative_to(top)): path.read_bytes() for path in top.rglob("*") if path.is_file()}


def descend(top, name, depth, make=False):
    """Return a descriptor of a folder that may lie too deep for any path."""
    folder = os.open(top, FOLDER)
    for _ in range(depth):
        if make:
            os.mkdir(name, dir_fd=folder)
        inner = os.open(name, FOLDER, dir_fd=folder)
        os.close(folder)
        folder = inner
    return folder


def unprivileged(*arguments):
    """Run a command with none of root's powers, so that modes and owners bind it as they do any user."""
    drop = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if IS_ROOT else []
    done = subprocess.run(
        [*drop, *CFS, *arguments], capture_output=True, text=True, env=environment(), timeout=90
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def reading(store):
    return open_volume(store, mode=Mode.READ)
