"""The index as a file. SQLite checks no page's content, so a closed index carries a checksum of it all.

POSIX drops a process's locks on a file when it closes any descriptor of it, so nothing here
may run while this process has the index open in SQLite.
"""

from __future__ import annotations

import enum
import os
import shutil
from pathlib import Path

from xxhash import xxh3_64

from .database import LAYOUT

_STAMP_OFFSET = 60  # SQLite's user_version, which it never reads
_WRITE_VERSION_OFFSET = 18
_LAYOUT_OFFSET = 68  # SQLite's application_id
_FIRST_LAYOUT = 0x63667301
_NO_STAMP = bytes(4)
_COMPANIONS = ("-wal", "-journal", "-shm")


class Condition(enum.Enum):
    MISSING = "missing"
    CORRUPT = "corrupt"
    UNCLOSED = "unclosed"
    CLOSED = "closed"


def condition(path: Path) -> Condition:
    try:
        with path.open("rb") as file:
            front = file.read(_STAMP_OFFSET + 4)
        found = front[_STAMP_OFFSET:]
        if found == _NO_STAMP:
            # With another write version, SQLite would open it but call it read-only.
            return Condition.UNCLOSED if front[_WRITE_VERSION_OFFSET] in (1, 2) else Condition.CORRUPT
        return Condition.CLOSED if found == _checksum(path) else Condition.CORRUPT
    except FileNotFoundError:
        return Condition.MISSING
    except PermissionError:
        raise
    except OSError:
        return Condition.CORRUPT


def is_outdated(path: Path) -> bool:
    """Say whether an earlier release wrote the index. That is no fault, but it must be made anew."""
    return _FIRST_LAYOUT <= _layout(path) < LAYOUT


def is_first_releases(path: Path) -> bool:
    """Say whether the store's last writer was the first release, which knows nothing of manifests."""
    try:
        return _layout(path) == _FIRST_LAYOUT
    except OSError:
        return False


def stamp(path: Path) -> None:
    _write_stamp(path, _checksum(path))


def unstamp(path: Path) -> None:
    """Mark a closed index as open. Any log beside it belongs to another index, so it goes."""
    remove_companions(path)
    _write_stamp(path, _NO_STAMP)


def remove_companions(path: Path) -> None:
    for suffix in _COMPANIONS:
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def remove(path: Path) -> None:
    path.unlink(missing_ok=True)
    remove_companions(path)


def parts(path: Path) -> list[Path]:
    """Return the files that hold some of an index."""
    return [part for suffix in ("", *_COMPANIONS[:2]) if (part := Path(f"{path}{suffix}")).exists()]


def copy(source: Path, folder: Path) -> None:
    for part in parts(source):
        shutil.copyfile(part, folder / part.name)


def _layout(path: Path) -> int:
    with path.open("rb") as file:
        return int.from_bytes(os.pread(file.fileno(), 4, _LAYOUT_OFFSET), "big")


def _checksum(path: Path) -> bytes:
    with path.open("rb", buffering=0) as file:
        front = file.read(_STAMP_OFFSET + 4)
        state = xxh3_64(front[:_STAMP_OFFSET])
        while piece := file.read(1 << 20):
            state.update(piece)
    return (state.intdigest() & 0xFFFFFFFF or 1).to_bytes(4, "big")


def _write_stamp(path: Path, value: bytes) -> None:
    with path.open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), value, _STAMP_OFFSET)
        os.fsync(file.fileno())
