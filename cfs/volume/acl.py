"""POSIX ACLs, in the form in which Linux passes them as extended attributes.

Three entries of an access ACL are also the file's mode: the owner's, the others', and the mask or, if there
is none, the group's. So the mode alone may seem to give the group what only a named user has.
"""

from __future__ import annotations

import errno
import struct
from typing import NamedTuple

from ..errors import refusal

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"
NAMES = (ACCESS, DEFAULT)

OWNER, NAMED_USER, GROUP, NAMED_GROUP, MASK, OTHERS = 1, 2, 4, 8, 16, 32
_VERSION = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")


class Entry(NamedTuple):
    tag: int
    permissions: int
    id: int = 0xFFFFFFFF


def decode(value: bytes) -> list[Entry]:
    """Return an ACL's entries, or raise EINVAL as the kernel would. No entries means no ACL."""
    if value in (b"", _VERSION):
        return []
    if not value.startswith(_VERSION) or (len(value) - len(_VERSION)) % _ENTRY.size:
        raise refusal(errno.EINVAL)
    entries = list(map(Entry._make, _ENTRY.iter_unpack(value[len(_VERSION) :])))
    tags = [entry.tag for entry in entries]
    unnamed = [tag for tag in tags if tag not in (NAMED_USER, NAMED_GROUP)]
    is_complete = unnamed == [OWNER, GROUP, MASK, OTHERS] or tags == [OWNER, GROUP, OTHERS]
    if not is_complete or tags != sorted(tags) or any(entry.permissions > 7 for entry in entries):
        raise refusal(errno.EINVAL)
    return entries


def encode(entries: list[Entry]) -> bytes:
    return _VERSION + b"".join(_ENTRY.pack(*entry) for entry in entries)


def is_extended(entries: list[Entry]) -> bool:
    """Say whether an ACL holds more than a mode can."""
    return len(entries) > 3


def mode_of(entries: list[Entry]) -> int:
    return entries[0].permissions << 6 | entries[-2].permissions << 3 | entries[-1].permissions


def with_mode(entries: list[Entry], mode: int) -> list[Entry]:
    changed = list(entries)
    for place, shift in ((0, 6), (-2, 3), (-1, 0)):
        changed[place] = entries[place]._replace(permissions=mode >> shift & 7)
    return changed


def inherit(default: bytes, mode: int, is_directory: bool) -> tuple[int, dict[bytes, bytes]]:
    """Return the mode and the ACLs of a new file in a folder that has a default ACL. No umask applies."""
    entries = decode(default)
    mode &= mode_of(entries) | ~0o777
    acls = {ACCESS: encode(with_mode(entries, mode))} if is_extended(entries) else {}
    return mode, acls | {DEFAULT: default} if is_directory else acls


def safe_mode(mode: int, access: bytes) -> int:
    """Return the widest mode that, with no ACL, gives nobody more than `access` does."""
    entries = decode(access)
    if not is_extended(entries):
        return mode
    mask, group, others = mode >> 3 & 7, mode >> 3 & 7, mode & 7
    for tag, permissions, _ in entries:
        # A named user would count as one of the group or of the others, and a named group as others.
        if tag in (NAMED_USER, GROUP):
            group &= permissions
        if tag in (NAMED_USER, NAMED_GROUP):
            others &= permissions & mask
    return mode & ~0o77 | group << 3 | others
