"""Small writes cost their own size, and are folded into blocks later."""

import random

import pytest

from cfs.store.model import Patched
from cfs.store.store import create

from ..support import cfs, get, noise, open_volume, put
from .stores import kinds, packs

BLOCK = 128 << 10


@pytest.fixture
def store(tmp_path):
    create(tmp_path / "store")
    return tmp_path / "store"


def written(store):
    return sum(pack.stat().st_size for pack in packs(store))


def patches(volume, ino):
    volume.store.commit()
    return [
        len(extent.patches)
        for _, extent in volume.store.tree().extents_from(ino)
        if isinstance(extent, Patched)
    ]


def test_page_costs_a_page_and_takes_the_place_of_its_last_version(store):
    data = bytearray(noise(4 * BLOCK))
    with open_volume(store) as volume:
        ino = put(volume, "db", bytes(data))
        volume.fsync()
        before = written(store)
        for turn in range(10):
            data[BLOCK + 4096 : BLOCK + 8192] = page = noise(4096, turn + 1)
            volume.data.write(ino, BLOCK + 4096, page)
            volume.fsync()
        assert written(store) - before < 10 * 4400
        assert patches(volume, ino) == [1]
    (store / "index.db").unlink()
    with open_volume(store) as volume:
        assert get(volume, "db") == data


def test_log_keeps_few_patches_and_none_in_its_full_blocks(store):
    lines = [noise(900, n) for n in range(200)]
    with open_volume(store) as volume:
        ino = put(volume, "log", b"")
        for n, line in enumerate(lines):
            volume.data.write(ino, 900 * n, line)
            volume.fsync()
            volume.store.maintain()
        assert len(patches(volume, ino)) == 1 and patches(volume, ino)[0] < 32
        assert get(volume, "log") == b"".join(lines)


@pytest.mark.parametrize("meanwhile", ["append", "overwrite", "truncate", "punch"])
def test_change_during_a_fold_is_kept(store, monkeypatch, meanwhile):
    with open_volume(store) as volume:
        ino = put(volume, "f", b"a" * 100)
        volume.fsync()
        volume.data.write(ino, 50, b"b" * 100)
        volume.fsync()
        real, changes = (
            volume.store._parts.blocks.get_patched,
            {
                "append": lambda: volume.data.write(ino, 150, b"c"),
                "overwrite": lambda: volume.data.write(ino, 40, b"c" * 110),
                "truncate": lambda: (volume.data.resize(ino, 50), volume.data.resize(ino, 150)),
                "punch": lambda: volume.data.zero(ino, 10, 100, keep_size=True, allocate=False),
            },
        )
        seen = []

        def decode_then_change(*arguments):
            data = real(*arguments)
            changes[meanwhile]()
            volume.fsync()
            seen.append(get(volume, "f"))
            return data

        monkeypatch.setattr(volume.store._parts.blocks, "get_patched", decode_then_change)
        volume.store.fold(ino, 0)
        assert [get(volume, "f")] == seen != [b"a" * 50 + b"b" * 100]


def test_export_and_du_see_patches_and_recompression_folds_them(store, tmp_path):
    rng, data = random.Random(0), bytearray(noise(BLOCK) + bytes(2 * BLOCK))
    with open_volume(store) as volume:
        ino = put(volume, "f", bytes(data))
        for turn in range(12):
            volume.fsync()
            start = turn % 3 * BLOCK + rng.randrange(1, BLOCK - 500)
            data[start : start + 500] = piece = noise(500, turn + 1)
            volume.data.write(ino, start, piece)
        assert patches(volume, ino) == [4, 4, 4]
    cfs("export", store, tmp_path / "out")
    assert (tmp_path / "out/f").read_bytes() == data
    assert '"hole"' not in cfs("du", "--map", "--json", store / "f").stdout
    cfs("recompress", store)
    with open_volume(store) as volume:
        assert not patches(volume, ino) and get(volume, "f") == data
    assert not kinds(store)
