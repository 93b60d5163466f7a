"""What a store's packs and manifest say of themselves, and whether this release can use them."""

from __future__ import annotations

import contextlib
import errno
from collections import Counter
from collections.abc import Iterable, Iterator

from ...errors import CfsError, Damaged, Unreachable
from ...text import printable
from ..backend.folder import MANIFEST, pack_name
from ..backend.interface import Backend
from ..format import manifest as manifests
from ..format.manifest import Manifest
from ..format.records import (
    FORMAT_VERSION,
    OPENING_SIZE,
    PACK_HEADER_SIZE,
    Flags,
    Framing,
    PackHeader,
    parse_pack_header,
)
from ..format.seal import SECTOR

_WAY_OUT = "install a newer cfs"


def read_what_is_left(disk: Backend, number: int, offset: int, length: int) -> bytes:
    """Read a range, with zeros for sectors that the disk refuses: their checksums then fail."""
    try:
        return disk.read(number, offset, length)
    except OSError as error:
        if isinstance(error, Unreachable) or error.errno not in (errno.EIO, errno.EBADMSG, errno.EUCLEAN):
            raise
    boundary = (offset + length // 2) // SECTOR * SECTOR
    if boundary <= offset:
        boundary += SECTOR
    if boundary >= offset + length:
        return bytes(length)
    front = read_what_is_left(disk, number, offset, boundary - offset)
    return front + read_what_is_left(disk, number, boundary, offset + length - boundary)


def header_of(disk: Backend, number: int) -> PackHeader | None:
    """Return what a pack's header, or the copy at its end, says. Raise if this release can't read it."""
    for offset in (0, max(0, disk.size(number) - PACK_HEADER_SIZE)):
        if header := parse_pack_header(read_what_is_left(disk, number, offset, PACK_HEADER_SIZE)):
            _require_known_version(number, header)
            if header.number != number:
                raise CfsError(f"{pack_name(number)} was renamed; call it {pack_name(header.number)} again")
            return header
    return None


def identify(disk: Backend, numbers: list[int]) -> PackHeader | None:
    """Return the newest readable header. If the oldest is another volume's, return the one that most packs have."""

    def headers(among: Iterable[int]) -> Iterator[PackHeader]:
        for number in among:
            with contextlib.suppress(FileNotFoundError):  # compacted by a writer that we follow
                if header := header_of(disk, number):
                    front = read_what_is_left(disk, number, 0, OPENING_SIZE)
                    require_known_flags(number, Framing(*header).flags(front))
                    yield header

    newest, oldest = next(headers(reversed(numbers)), None), next(headers(numbers), None)
    if not newest or not oldest or newest.identity == oldest.identity:
        return newest
    every = list(headers(reversed(numbers)))
    identity = Counter(header.identity for header in every).most_common(1)[0][0]
    return next(header for header in every if header.identity == identity)


def read_manifest(disk: Backend) -> Manifest | None:
    """Return the manifest, or None if it is missing or damaged. Raise if this release can't use the store."""
    disk.forget(MANIFEST)  # another process may have replaced it
    try:
        data = read_what_is_left(disk, MANIFEST, 0, disk.size(MANIFEST))
        if header := manifests.header_of(data):
            _require_known_version(MANIFEST, header)
        manifest = manifests.decode(data)
    except (FileNotFoundError, Damaged):
        return None
    if unknown := [printable(feature.name) for feature in manifest.features if feature.required]:
        raise CfsError(f"the store uses {' and '.join(unknown)}, which this cfs lacks; {_WAY_OUT}")
    return manifest


def require_known_flags(number: int, flags: Flags | None) -> None:
    """No feature has a flag yet, so any that is required is unknown."""
    if flags and flags.required:
        bit = flags.required.bit_length() - 1
        raise CfsError(f"{pack_name(number)} uses feature {bit}, which this cfs lacks; {_WAY_OUT}")


def _require_known_version(number: int, header: PackHeader) -> None:
    if not 1 <= header.version <= FORMAT_VERSION:
        raise CfsError(
            f"{pack_name(number)} has format version {header.version}, and this cfs reads only up to "
            f"version {FORMAT_VERSION}; {_WAY_OUT}"
        )
