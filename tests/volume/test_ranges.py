"""Holding room, holes and shared copies, with no mount."""

import errno
import random

import pytest

from cfs.volume.allocations import Allocations

from ..support import get, noise, put

BLOCK = 4096


def test_allocations_count_as_a_set_of_bytes_does():
    rng, allocations, held = random.Random(0), Allocations(), set()
    for _ in range(2000):
        start = rng.randrange(60)
        end = start + rng.randint(1, 15)
        span = set(range(start, end))
        assert allocations.within(2, start, end) == len(span & held)
        if rng.random() < 0.5:
            assert allocations.add(2, start, end) == len(span - held)
            held |= span
        else:
            assert allocations.remove(2, start, end) == len(span & held)
            held -= span
        assert allocations.total(2) == len(held)


@pytest.mark.parametrize("end", ["write", "punch", "truncate", "unlink"])
def test_room_is_held_until_the_range_is_written_or_dropped(volume, end):
    ino = put(volume, "f", b"")
    volume.data.allocate(ino, 0, 100 * BLOCK, keep_size=False)
    assert (
        volume.store._parts.space.held
        == 100 * BLOCK
        == volume.stored.sectors(volume.attributes.get(ino)) * 512
    )
    {
        "write": lambda: volume.data.write(ino, 0, bytes(100 * BLOCK)),
        "punch": lambda: volume.data.zero(ino, 0, 1 << 60, keep_size=True, allocate=False),
        "truncate": lambda: volume.attributes.set(ino, size=0),
        "unlink": lambda: volume.names.unlink(1, b"f"),
    }[end]()
    assert volume.store._parts.space.held == 0


def test_more_room_than_the_disk_has_is_refused_and_changes_nothing(volume):
    ino = put(volume, "f", b"")
    with pytest.raises(OSError) as caught:
        volume.data.allocate(ino, 0, 1 << 55, keep_size=False)
    assert caught.value.errno == errno.ENOSPC
    assert not volume.attributes.get(ino).size and not volume.store._parts.space.held


def test_copy_of_whole_blocks_reads_none_and_keeps_holes(volume, monkeypatch):
    data = noise(3 * BLOCK) + bytes(5 * BLOCK) + b"tail"
    source, target = put(volume, "a", data), put(volume, "b", noise(6 * BLOCK, 1))
    volume.store.commit()
    with monkeypatch.context() as patch:
        patch.setattr(volume.store._parts.blocks, "record", None)
        assert volume.data.copy(source, 0, target, 0, 1 << 40) == len(data)
        volume.store.commit()
    assert get(volume, "b") == data
    assert (volume.data.seek(target, 0, hole=True), volume.data.seek(target, 3 * BLOCK, hole=False)) == (
        3 * BLOCK,
        8 * BLOCK,
    )
