"""What a conversion would come to, and the room that it needs. Nothing here changes anything."""

from __future__ import annotations

import contextlib
import heapq
import os
import random
import stat
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ... import buckets, codecs
from ...machine import disk_usage
from ...store.model import RECORD_HEADER_SIZE
from ...store.store import DEFAULT_BLOCK_SIZE, Store, stored_size, writer_pids
from ...volume.walk import Place
from .. import source
from ..descent import closing, identity
from ..report import Report
from .moving_out import plain_size, walk_volume
from .plain import PlainFolder, free_bytes
from .writers import OPEN_FOR_WRITING, Writers

LEAST_CACHE = 4 << 20
"""Of a store in a bucket."""

_WORKING_ROOM = 4 << 20  # the store's reserve with the smallest packs, and one commit
_SMALLEST_PACK, _LARGEST_PACK = 256 << 10, 64 << 20
_OVERHEAD = 1.035  # parity, checksums and each block's metadata
_BYTES_A_NAME = 150
_BYTES_AN_INDEX_BYTE = 2000  # of large files
_FILES_SAMPLED, _LARGEST_SAMPLED, _SAMPLES_OF_A_LARGE_FILE = 200, 32, 24


@dataclass
class Plan:
    files: int = 0
    logical_bytes: int = 0
    bytes_before: int = 0
    """What those files take now."""
    bytes_after: int = 0
    bytes_when_idle: int = 0
    """What they take once the daemon has recompressed them."""
    largest: int = 0
    """What the largest of them takes in a store."""
    room_needed: int = 0
    room_free: int = 0
    outside_links: int = 0
    """Files that also have names outside the folder."""
    foreseen: Report = field(default_factory=Report)
    """Its problems are what would be left where it is."""

    def pack_size(self, free: int) -> int:
        """A store holds room for three packs in reserve, so a full disk must begin with small ones."""
        return min(_LARGEST_PACK, max(_SMALLEST_PACK, self.largest // 512, (free - self.largest) // 16))


def moving_in(plain: PlainFolder, store: Path, progress: Callable[[int], object]) -> Plan:
    plan, writers, rng = Plan(), Writers(plain.path), random.Random(0)
    links: dict[tuple[int, int], list[int]] = {}  # the names not yet seen, and the bytes
    # Heaps of (key, serial, bytes on the disk, place): the largest files, and a sample drawn by size.
    largest: list[tuple[float, int, int, Place]] = []
    drawn: list[tuple[float, int, int, Place]] = []
    names = data = 0
    for entry in plain.walk(plan.foreseen.fail):
        status, names = entry.status, names + (not entry.leaving)
        size = status.st_size if stat.S_ISREG(status.st_mode) else 0
        progress(size)
        if stat.S_ISDIR(status.st_mode):
            continue
        plan.files += 1
        if writers.has(status):
            plan.foreseen.fail(entry.place, OPEN_FOR_WRITING)
        elif size and os.geteuid() not in (0, status.st_uid):
            plan.foreseen.fail(entry.place, "it is another user's")
        if status.st_nlink > 1:
            seen = links.setdefault(identity(status), [status.st_nlink, status.st_blocks * 512])
            seen[0] -= 1
            if seen[0] < status.st_nlink - 1:
                continue
        held = min(size, status.st_blocks * 512) if size > DEFAULT_BLOCK_SIZE else size
        plan.logical_bytes += size
        plan.bytes_before += status.st_blocks * 512
        data += held
        if held:
            _keep(largest, _LARGEST_SAMPLED, (held, names, held, entry.place))
            _keep(drawn, _FILES_SAMPLED, (-rng.expovariate(held), names, held, entry.place))

    def measure(place: Place, count: int) -> tuple[float, float]:
        progress(0)
        return _shares(plain, place, count, rng)

    # The largest are measured one by one, and the sample stands for the rest.
    sized = [(held, measure(place, _SAMPLES_OF_A_LARGE_FILE)) for _, _, held, place in largest]
    plan.largest = round(max((held * shares[0] for held, shares in sized), default=0) * _OVERHEAD)
    known, rest = {item[1] for item in largest}, data - sum(held for held, _ in sized)
    least = (
        1 / -drawn[0][0] if len(drawn) == _FILES_SAMPLED else 0
    )  # a smaller file stands for this many bytes
    others = [
        (max(held, least), measure(place, 1)) for _, serial, held, place in drawn if serial not in known
    ]
    weight = sum(held for held, _ in others)
    parts = [*sized, *([(rest * held / weight, shares) for held, shares in others] or [(rest, (1.0, 1.0))])]
    plan.bytes_after, plan.bytes_when_idle = (
        round(sum(held * shares[which] for held, shares in parts) * _OVERHEAD) + names * _BYTES_A_NAME
        for which in (0, 1)
    )
    kept = [size for unseen, size in links.values() if unseen > 0]
    plan.outside_links = len(kept)
    disk = next(folder for folder in (store, *store.parents) if folder.exists())
    if buckets.address_of(store):  # a file of any size passes through the cache, and only the index stays
        most, plan.largest = LEAST_CACHE + names * _BYTES_A_NAME + data // _BYTES_AN_INDEX_BYTE, 0
    elif _is_one_disk(disk, plain.path):
        most = plan.largest + max(0, plan.bytes_after - (plan.bytes_before - sum(kept)))
    else:
        most = plan.bytes_after
    plan.room_needed, plan.room_free = most + _WORKING_ROOM + 3 * plan.pack_size(0), free_bytes(disk)
    return plan


def moving_out(store: Store, disk: Path, progress: Callable[[int], object]) -> Plan:
    """`disk` is a folder on the filesystem that the files will go to."""
    plan, seen = Plan(bytes_before=stored_size(store.path), room_free=free_bytes(disk)), set()
    groups = {os.getegid(), *os.getgroups()}
    for place, inode, leaving in walk_volume(store):
        if not inode or leaving:
            continue
        plan.files += not stat.S_ISDIR(inode.mode)
        if os.geteuid() and (inode.uid != os.geteuid() or inode.gid not in groups):
            plan.foreseen.fail(place, "only root can give it its owner")
        if inode.ino in seen:
            continue
        if inode.nlink > 1:
            seen.add(inode.ino)
        size = inode.size if stat.S_ISREG(inode.mode) else 0
        progress(size)
        plan.logical_bytes += size
        plan.bytes_after += plain_size(store, inode)
        if size > plan.largest and not store.is_remote:
            plan.largest = max(plan.largest, sum(b.ref.length for b in store.tree().file_blocks(inode.ino)))
    plan.room_needed = plan.bytes_when_idle = plan.bytes_after
    if store.is_remote:
        plan.room_needed += (_WORKING_ROOM + LEAST_CACHE) * _is_one_disk(disk, store.path)
    elif _is_one_disk(disk, store.path):
        index = plan.bytes_before - disk_usage(store.path / "packs")
        plan.room_free += _held_by_writer(store.path)
        growth = max(0, plan.bytes_after - plan.bytes_before + index)
        plan.room_needed = growth + plan.largest + _WORKING_ROOM
    return plan


def _held_by_writer(store: Path) -> int:
    """Return the room of a mount's reserve, an unnamed file that goes when it is unmounted."""
    held = 0
    for pid in writer_pids(store):
        with contextlib.suppress(OSError):
            for link in Path(f"/proc/{pid}/fd").iterdir():
                with contextlib.suppress(OSError):
                    if link.readlink().is_relative_to(store) and not link.stat().st_nlink:
                        held += link.stat().st_blocks * 512
    return held


def _is_one_disk(one: Path, other: Path) -> bool:
    return one.stat().st_dev == other.stat().st_dev


def _keep(heap: list[tuple[float, int, int, Place]], most: int, item: tuple[float, int, int, Place]) -> None:
    (heapq.heappush if len(heap) < most else heapq.heappushpop)(heap, item)


def _shares(plain: PlainFolder, place: Place, count: int, rng: random.Random) -> tuple[float, float]:
    """Return the share of its room that a file would take in lzss and in lzh, by blocks from all over it."""
    assert place.parent
    try:
        with closing(source.open_file(plain.folder(place.parent), place.name)) as file:
            status, block = os.fstat(file), DEFAULT_BLOCK_SIZE
            parts = [range(part.start, part.stop, block) for part in source.data_ranges(file, status, block)]
            total = sum(map(len, parts))
            count, samples = min(count, total), []
            for step in range(count):
                number = int((step + rng.random()) * total / count)
                for part in parts:
                    if number < len(part):
                        samples.append(os.pread(file, block, part[number]))
                        break
                    number -= len(part)
    except OSError:
        return 1.0, 1.0
    if not any(samples):
        return 1.0, 1.0
    # In a sparse file, a block may be mostly hole.
    held = min(status.st_size, status.st_blocks * 512) if status.st_size > block else status.st_size
    scale = min(status.st_size, total * block) / max(1, held) / sum(map(len, samples))
    fast = [_length("lzss", sample) for sample in samples]
    middle = len(samples) // 2  # lzh is slow, so one block stands for all
    gain = _length("lzh", samples[middle][: block // 4]) / max(
        1, _length("lzss", samples[middle][: block // 4])
    )
    return sum(fast) * scale, sum(fast) * scale * min(1.0, gain or 1.0)


def _length(codec: str, data: bytes) -> int:
    if not data.strip(b"\0"):
        return 0
    return RECORD_HEADER_SIZE + len(codecs.get(codec).encode_within(data, len(data)) or data)
