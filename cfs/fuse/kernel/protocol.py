"""The kernel's FUSE protocol as data: opcodes, flags and struct layouts, named as in `linux/fuse.h`.

A test holds all of them against that header.
"""

from __future__ import annotations

import enum
import struct
from typing import NamedTuple

MAJOR, MINOR = 7, 39
OLDEST_MINOR = 31  # Linux 5.4


class Layout(struct.Struct):
    """A C struct. A field is `name:code`, in the codes of `struct`; one of `x` bytes is passed over."""

    def __init__(self, name: str, fields: str) -> None:
        self.name = name
        self.fields = dict(field.split(":") for field in fields.split())
        super().__init__("=" + "".join(self.fields.values()))


def _nested(prefix: str, fields: str) -> str:
    return " ".join(f"{prefix}.{field}" for field in fields.split())


# Seconds are declared unsigned, but the kernel takes them as signed.
_ATTR = _nested(
    "attr",
    "ino:Q size:Q blocks:Q atime:q mtime:q ctime:q atimensec:I mtimensec:I ctimensec:I "
    "mode:I nlink:I uid:I gid:I rdev:I blksize:I flags:4x",
)
_STATX = _nested(
    "stat",
    "mask:I blksize:I attributes:8x nlink:I uid:I gid:I mode:H __spare0:2x ino:Q size:Q blocks:Q "
    "attributes_mask:8x "
    + " ".join(_nested(f"{kind}time", "tv_sec:q tv_nsec:I __reserved:4x") for kind in "abcm")
    + " rdev_major:I rdev_minor:I dev_major:4x dev_minor:4x __spare2:112x",
)
_STATFS = _nested(
    "st", "blocks:Q bfree:Q bavail:Q files:Q ffree:Q bsize:I namelen:I frsize:I padding:4x spare:24x"
)

IN_HEADER = Layout(
    "fuse_in_header", "len:I opcode:I unique:Q nodeid:Q uid:4x gid:4x pid:4x total_extlen:2x padding:2x"
)
OUT_HEADER = Layout("fuse_out_header", "len:I error:i unique:Q")

INIT_IN = Layout("fuse_init_in", "major:I minor:I max_readahead:I flags:I flags2:I unused:44x")
FORGET_IN = Layout("fuse_forget_in", "nlookup:Q")
FORGET_ONE = Layout("fuse_forget_one", "nodeid:Q nlookup:Q")
INTERRUPT_IN = Layout("fuse_interrupt_in", "unique:Q")
BATCH_FORGET_IN = Layout("fuse_batch_forget_in", "count:4x dummy:4x")
SETATTR_IN = Layout(
    "fuse_setattr_in",
    "valid:I padding:4x fh:8x size:Q lock_owner:8x atime:q mtime:q ctime:8x atimensec:I mtimensec:I "
    "ctimensec:4x mode:I unused4:4x uid:I gid:I unused5:4x",
)
MKNOD_IN = Layout("fuse_mknod_in", "mode:I rdev:I umask:I padding:4x")
MKDIR_IN = Layout("fuse_mkdir_in", "mode:I umask:I")
RENAME_IN = Layout("fuse_rename_in", "newdir:Q")
RENAME2_IN = Layout("fuse_rename2_in", "newdir:Q flags:I padding:4x")
LINK_IN = Layout("fuse_link_in", "oldnodeid:Q")
OPEN_IN = Layout("fuse_open_in", "flags:I open_flags:4x")
CREATE_IN = Layout("fuse_create_in", "flags:I mode:I umask:I open_flags:4x")
READ_IN = Layout("fuse_read_in", "fh:8x offset:Q size:I read_flags:4x lock_owner:Q flags:I padding:4x")
READDIR_IN = Layout("fuse_read_in", "fh:8x offset:Q size:I read_flags:4x lock_owner:8x flags:I padding:4x")
WRITE_IN = Layout("fuse_write_in", "fh:Q offset:Q size:4x write_flags:I lock_owner:8x flags:I padding:4x")
RELEASE_IN = Layout("fuse_release_in", "fh:Q flags:4x release_flags:4x lock_owner:8x")
FLUSH_IN = Layout("fuse_flush_in", "fh:Q unused:4x padding:4x lock_owner:8x")
SETXATTR_IN = Layout("fuse_setxattr_in", "size:I flags:I setxattr_flags:I padding:4x")
OLD_SETXATTR_IN = Layout("fuse_setxattr_in", "size:I flags:I")  # without SETXATTR_EXT
GETXATTR_IN = Layout("fuse_getxattr_in", "size:I padding:4x")
FALLOCATE_IN = Layout("fuse_fallocate_in", "fh:8x offset:Q length:Q mode:I padding:4x")
LSEEK_IN = Layout("fuse_lseek_in", "fh:8x offset:q whence:I padding:4x")
COPY_FILE_RANGE_IN = Layout(
    "fuse_copy_file_range_in", "fh_in:8x off_in:Q nodeid_out:Q fh_out:8x off_out:Q len:Q flags:8x"
)

INIT_OUT = Layout(
    "fuse_init_out",
    "major:I minor:I max_readahead:I flags:I max_background:H congestion_threshold:H max_write:I "
    "time_gran:I max_pages:H map_alignment:2x flags2:I",
)
"""Up to the last field that cfs sets. The kernel takes the rest as zeros."""
ENTRY_OUT = Layout(
    "fuse_entry_out",
    f"nodeid:Q generation:Q entry_valid:Q attr_valid:Q entry_valid_nsec:4x attr_valid_nsec:4x {_ATTR}",
)
ATTR_OUT = Layout("fuse_attr_out", f"attr_valid:Q attr_valid_nsec:4x dummy:4x {_ATTR}")
STATX_OUT = Layout("fuse_statx_out", f"attr_valid:Q attr_valid_nsec:4x flags:4x spare:16x {_STATX}")
OPEN_OUT = Layout("fuse_open_out", "fh:Q open_flags:I padding:4x")
WRITE_OUT = Layout("fuse_write_out", "size:I padding:4x")
STATFS_OUT = Layout("fuse_statfs_out", _STATFS)
GETXATTR_OUT = Layout("fuse_getxattr_out", "size:I padding:4x")
LSEEK_OUT = Layout("fuse_lseek_out", "offset:Q")
DIRENT = Layout("fuse_dirent", "ino:Q off:Q namelen:I type:I")
INVAL_INODE_OUT = Layout("fuse_notify_inval_inode_out", "ino:Q off:q len:q")
INVAL_ENTRY_OUT = Layout("fuse_notify_inval_entry_out", "parent:Q namelen:I flags:4x")


class Feature(enum.IntFlag):
    """What the two sides agree on at INIT."""

    ASYNC_READ = 1 << 0
    EXPORT_SUPPORT = 1 << 4
    BIG_WRITES = 1 << 5
    DONT_MASK = 1 << 6
    DO_READDIRPLUS = 1 << 13
    PARALLEL_DIROPS = 1 << 18
    POSIX_ACL = 1 << 20
    MAX_PAGES = 1 << 22
    CACHE_SYMLINKS = 1 << 23
    NO_OPENDIR_SUPPORT = 1 << 24
    HANDLE_KILLPRIV_V2 = 1 << 28
    SETXATTR_EXT = 1 << 29
    INIT_EXT = 1 << 30
    DIRECT_IO_ALLOW_MMAP = 1 << 36


FATTR_MODE = 1 << 0
FATTR_UID = 1 << 1
FATTR_GID = 1 << 2
FATTR_SIZE = 1 << 3
FATTR_ATIME = 1 << 4
FATTR_MTIME = 1 << 5
FATTR_FH = 1 << 6
FATTR_ATIME_NOW = 1 << 7
FATTR_MTIME_NOW = 1 << 8
FATTR_KILL_SUIDGID = 1 << 11

FOPEN_DIRECT_IO = 1 << 0
FOPEN_KEEP_CACHE = 1 << 1
FOPEN_CACHE_DIR = 1 << 3
FOPEN_NOFLUSH = 1 << 5

FUSE_WRITE_CACHE = 1 << 0
FUSE_WRITE_KILL_SUIDGID = 1 << 2
FUSE_SETXATTR_ACL_KILL_SGID = 1 << 0
FUSE_NOTIFY_INVAL_INODE = 2
FUSE_NOTIFY_INVAL_ENTRY = 3


class Operation(NamedTuple):
    """A request's body starts with a struct and so many names, each ended by a NUL."""

    name: str
    layout: Layout | None = None
    names: int = 0
    is_answered: bool = True


INIT = 26
OPERATIONS = {
    1: Operation("LOOKUP", names=1),
    2: Operation("FORGET", FORGET_IN, is_answered=False),
    3: Operation("GETATTR"),
    4: Operation("SETATTR", SETATTR_IN),
    5: Operation("READLINK"),
    6: Operation("SYMLINK", names=2),
    8: Operation("MKNOD", MKNOD_IN, 1),
    9: Operation("MKDIR", MKDIR_IN, 1),
    10: Operation("UNLINK", names=1),
    11: Operation("RMDIR", names=1),
    12: Operation("RENAME", RENAME_IN, 2),
    13: Operation("LINK", LINK_IN, 1),
    14: Operation("OPEN", OPEN_IN),
    15: Operation("READ", READ_IN),
    16: Operation("WRITE", WRITE_IN),
    17: Operation("STATFS"),
    18: Operation("RELEASE", RELEASE_IN),
    20: Operation("FSYNC"),
    21: Operation("SETXATTR"),  # its struct depends on SETXATTR_EXT
    22: Operation("GETXATTR", GETXATTR_IN, 1),
    23: Operation("LISTXATTR", GETXATTR_IN),
    24: Operation("REMOVEXATTR", names=1),
    25: Operation("FLUSH", FLUSH_IN),
    INIT: Operation("INIT"),
    27: Operation("OPENDIR"),
    28: Operation("READDIR", READDIR_IN),
    29: Operation("RELEASEDIR"),
    30: Operation("FSYNCDIR"),
    35: Operation("CREATE", CREATE_IN, 1),
    36: Operation("INTERRUPT", INTERRUPT_IN, is_answered=False),
    38: Operation("DESTROY"),
    39: Operation("IOCTL"),
    40: Operation("POLL"),
    42: Operation("BATCH_FORGET", BATCH_FORGET_IN, is_answered=False),
    43: Operation("FALLOCATE", FALLOCATE_IN),
    44: Operation("READDIRPLUS", READDIR_IN),
    45: Operation("RENAME2", RENAME2_IN, 2),
    46: Operation("LSEEK", LSEEK_IN),
    47: Operation("COPY_FILE_RANGE", COPY_FILE_RANGE_IN),
    50: Operation("SYNCFS"),
    51: Operation("TMPFILE", CREATE_IN),
    52: Operation("STATX"),
}
