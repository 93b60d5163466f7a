"""System calls that Python has no function for."""

import contextlib
import ctypes
import os
import struct

from cfs.errors import refusal

KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x03, 0x10
_AT_FDCWD = -100
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result):
    if result < 0:
        raise refusal(ctypes.get_errno())
    return result


def fallocate(descriptor, mode, offset, length):
    _checked(_libc.fallocate64(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def give_name(descriptor, path):
    at_symlink_follow = 0x400
    source = b"/proc/self/fd/%d" % descriptor
    _checked(_libc.linkat(_AT_FDCWD, source, _AT_FDCWD, os.fsencode(path), at_symlink_follow))


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    _checked(_libc.name_to_handle_at(_AT_FDCWD, os.fsencode(path), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle


def open_handle(mount_point, handle, flags=os.O_RDONLY):
    with opened(mount_point) as root:
        return _checked(_libc.open_by_handle_at(root, handle, flags))


def list_page(folder, offset, size=512):
    """Return some names, each with the offset that follows it, from a descriptor of their own."""
    page, found, at = ctypes.create_string_buffer(size), [], 0
    with opened(folder) as descriptor:
        os.lseek(descriptor, offset, os.SEEK_SET)
        filled = _checked(_libc.getdents64(descriptor, page, size))
    while at < filled:
        _, offset, length = struct.unpack_from("QqH", page, at)
        found.append((os.fsdecode(page[at + 19 : at + length].split(b"\0")[0]), offset))
        at += length
    return found


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY):
    descriptor = os.open(path, flags, 0o644)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def acting_as(uid, gid):
    """Root's thread reaches files as another user, with none of root's powers over them."""
    _libc.setfsgid(gid)
    _libc.setfsuid(uid)
    try:
        yield
    finally:
        _libc.setfsuid(os.geteuid())
        _libc.setfsgid(os.getegid())
