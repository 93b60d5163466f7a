"""The same operations by path on a real directory and on a volume, so that the two can be compared."""

import contextlib
import ctypes
import errno
import os
import stat

import pytest

from ..support import ME

_LIBC = ctypes.CDLL(None, use_errno=True)
_AT_FDCWD = -100
OLD_TIMES = 1_500_000_000 * 10**9
"""Tests set times before this, and the clock gives times after it."""


@contextlib.contextmanager
def refused(code):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] == errno.errorcode[code]


def renameat2(old, new, flags):
    if _LIBC.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def _attributes(mode, uid, gid, nlink, size, mtime):
    return oct(mode), uid, gid, nlink, None if stat.S_ISDIR(mode) else size, min(mtime, OLD_TIMES)


class Directory:
    def __init__(self, root):
        self.root = os.fsencode(root)

    def make(self, path, mode):
        if stat.S_ISDIR(mode):
            os.mkdir(self.root + path, mode & 0o777)
        elif stat.S_ISLNK(mode):
            os.symlink(b"no/\xffwhere", self.root + path)
        else:
            os.mknod(self.root + path, mode)

    def link(self, old, new):
        os.link(self.root + old, self.root + new, follow_symlinks=False)

    def unlink(self, path):
        os.unlink(self.root + path)

    def rmdir(self, path):
        os.rmdir(self.root + path)

    def rename(self, old, new, flags):
        renameat2(self.root + old, self.root + new, flags)

    def chmod(self, path, mode):
        os.chmod(self.root + path, mode)

    def chown(self, path, uid, gid):
        os.lchown(self.root + path, uid, gid)

    def set_mtime(self, path, mtime):
        os.utime(self.root + path, ns=(mtime, mtime), follow_symlinks=False)

    def set_xattr(self, path, name, value, flags):
        os.setxattr(self.root + path, name, value, flags)

    def remove_xattr(self, path, name):
        os.removexattr(self.root + path, name)

    def open(self, path):
        return os.open(self.root + path, os.O_RDWR)

    close = staticmethod(os.close)
    truncate = staticmethod(os.ftruncate)

    def write(self, file, offset, data):
        assert os.pwrite(file, data, offset) == len(data)

    def read(self, file, offset, size):
        return os.pread(file, size, offset)

    def describe(self, path):
        """Return an inode's number, attributes, xattrs and content."""
        path = self.root + path
        s = os.lstat(path)
        content = None
        if stat.S_ISDIR(s.st_mode):
            content = sorted(os.listdir(path))
        elif stat.S_ISLNK(s.st_mode):
            content = os.readlink(path)
        elif stat.S_ISREG(s.st_mode):
            with open(path, "rb") as file:
                content = file.read()
            assert s.st_blocks or not any(content)
        names = [name for name in os.listxattr(path, follow_symlinks=False) if name.startswith("user.")]
        xattrs = {os.fsencode(name): os.getxattr(path, name) for name in names}
        attributes = _attributes(s.st_mode, s.st_uid, s.st_gid, s.st_nlink, s.st_size, s.st_mtime_ns)
        return s.st_ino, attributes, xattrs, content


class VolumeByPath:
    def __init__(self, volume):
        self.volume = volume

    def _ino(self, path):
        return self.volume.names.resolve(path).ino

    def _place(self, path):
        folder, _, name = path.rpartition(b"/")
        return self._ino(folder), name

    def make(self, path, mode):
        target = b"no/\xffwhere" if stat.S_ISLNK(mode) else b""
        self.volume.names.make(*self._place(path), mode | (0o777 if target else 0), ME, target=target)

    def link(self, old, new):
        self.volume.names.link(self._ino(old), *self._place(new))

    def unlink(self, path):
        self.volume.names.unlink(*self._place(path))

    def rmdir(self, path):
        self.volume.names.rmdir(*self._place(path))

    def rename(self, old, new, flags):
        self.volume.names.rename(*self._place(old), *self._place(new), flags)

    def chmod(self, path, mode):
        self.volume.attributes.set(self._ino(path), mode=mode)

    def chown(self, path, uid, gid):
        self.volume.attributes.set(self._ino(path), uid=uid, gid=gid)

    def set_mtime(self, path, mtime):
        self.volume.attributes.set(self._ino(path), atime=mtime, mtime=mtime)

    def set_xattr(self, path, name, value, flags):
        self.volume.attributes.set_xattr(self._ino(path), name, value, flags)

    def remove_xattr(self, path, name):
        self.volume.attributes.remove_xattr(self._ino(path), name)

    def open(self, path):
        ino = self._ino(path)
        self.volume.handles.open(ino, writing=True)
        return ino

    def close(self, file):
        self.volume.handles.release(file, writing=True)

    def truncate(self, file, size):
        self.volume.attributes.set(file, size=size)

    def write(self, file, offset, data):
        self.volume.data.write(file, offset, data)

    def read(self, file, offset, size):
        return bytes(self.volume.data.read(file, offset, size))

    def describe(self, path):
        inode = self.volume.names.resolve(path)
        content = inode.target or None
        if stat.S_ISDIR(inode.mode):
            listing = self.volume.names.list(inode.ino)
            content = sorted(name for _, name, _ in self.volume.names.entries(listing))
        elif stat.S_ISREG(inode.mode):
            content = self.read(inode.ino, 0, inode.size + 1)
            assert self.volume.stored.sectors(inode) or not any(content)
        attributes = _attributes(inode.mode, inode.uid, inode.gid, inode.nlink, inode.size, inode.mtime)
        return inode.ino, attributes, self.volume.attributes.xattrs(inode.ino), content


def survey(side, path=b""):
    """Describe every path of a side."""
    found = {path: side.describe(path)}
    if isinstance(names := found[path][-1], list):
        for name in names:
            found |= survey(side, path + b"/" + name)
    return found
