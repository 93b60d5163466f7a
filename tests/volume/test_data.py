"""What reading and writing cost, and that threads may do both while the store commits."""

import random
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest

from cfs import config
from cfs.errors import Damaged
from cfs.store.model import ROOT
from cfs.store.store import create

from ..support import cfs, get, noise, open_volume, put, text

BLOCK = 4096
MIB = 1 << 20


@pytest.fixture
def decoded(store, monkeypatch):
    """Give a fresh volume with one file of 100 blocks, its inode number, and the keys that get decoded."""
    with open_volume(store) as volume:
        ino = put(volume, "f", text(100 * BLOCK))
    with open_volume(store) as volume:
        keys, real = [], volume.store._parts.blocks.get
        monkeypatch.setattr(
            volume.store._parts.blocks, "get", lambda key, *more: keys.append(key) or real(key, *more)
        )
        yield volume, ino, keys


@pytest.mark.parametrize(("offset", "size", "blocks"), [(50 * BLOCK, BLOCK, 1), (50 * BLOCK - 1, 2, 2)])
def test_read_decodes_only_the_blocks_it_touches_and_only_once(decoded, offset, size, blocks):
    volume, ino, keys = decoded
    assert volume.data.read(ino, offset, size) == text(100 * BLOCK)[offset : offset + size]
    volume.data.read(ino, 9 * BLOCK, 1)
    volume.data.read(ino, offset, size)
    assert len(keys) == blocks + 1


def test_write_decodes_nothing_and_neither_does_reading_it_back_from_a_patch(decoded):
    volume, ino, keys = decoded
    volume.data.write(ino, 10 * BLOCK, noise(5 * BLOCK))
    volume.data.write(ino, 20 * BLOCK + 1, noise(5 * BLOCK))
    assert volume.data.read(ino, 20 * BLOCK + 1, 100) == noise(5 * BLOCK)[:100]
    assert not keys


@pytest.mark.parametrize("piece", [128 << 10, 100_000], ids=["whole blocks", "parts of blocks"])
def test_memory_stays_near_the_caches_bounds_however_large_the_file(tmp_path, piece):
    create(tmp_path / "store")
    small = config.parse("{cache: {decoded: 4M, dirty: 4M}, store: {parity: 0}}", "small")
    offsets = range(0, 96 * MIB, 128 << 10)
    with open_volume(tmp_path / "store", config=small, threads=True) as volume:
        ino = put(volume, "f", b"")
        tracemalloc.start()
        try:
            for offset in offsets:
                volume.data.write(ino, offset, noise(piece, offset))
            volume.fsync()
            assert all(bytes(volume.data.read(ino, at, piece)) == noise(piece, at) for at in offsets)
            assert tracemalloc.get_traced_memory()[1] < 24 * MIB
        finally:
            tracemalloc.stop()


def test_threads_racing_commits_and_compaction_each_see_their_own_writes(store):
    done = threading.Event()

    def work(volume, seed):
        rng, name, model = random.Random(seed), b"%d" % seed, bytearray()
        ino = put(volume, name, b"")
        for step in range(200):
            offset, size = rng.randrange(8 * BLOCK), rng.randrange(1, 3 * BLOCK)
            if step % 9:
                # Few contents, on block boundaries too, so that the threads share blocks.
                offset -= offset % BLOCK * (step % 2)
                volume.data.write(ino, offset, data := noise(size, step % 3))
                model[:] = model.ljust(offset, b"\0")
                model[offset : offset + size] = data
            else:
                volume.attributes.set(ino, size=offset)
                model[:] = model[:offset].ljust(offset, b"\0")
                volume.names.rename(ROOT, name, ROOT, name := b"%d.%d" % (seed, step))
            assert get(volume, name) == model
            if step % 20 == 0:
                volume.fsync()
        return name, model

    def maintain(volume):
        while not done.is_set():
            volume.store.compact()

    with open_volume(store, threads=True) as volume, ThreadPoolExecutor(5) as pool:
        tending = pool.submit(maintain, volume)
        try:
            files = dict(pool.map(work, [volume] * 4, range(4)))
        finally:
            done.set()
        tending.result()
    cfs("fsck", store)
    with open_volume(store, rebuild=True) as volume:
        assert {name: get(volume, name) for name, _ in volume.names.list(ROOT).entries} == files


@pytest.mark.parametrize("piece", [BLOCK, 8 * BLOCK, 3 * BLOCK + 17])
def test_reading_ahead_gives_the_same_bytes_over_holes_repeats_and_short_blocks(store, piece):
    model = bytearray(text(20 * BLOCK) + noise(BLOCK) * 3 + bytes(2 * BLOCK) + noise(9 * BLOCK, 1) + b"short")
    with open_volume(store) as volume:
        ino = put(volume, "f", bytes(model))
        volume.fsync()
        model += bytes(-len(model) % BLOCK)
        volume.data.write(ino, len(model), rest := text(40 * BLOCK + 5)[::-1])
        model += rest
    with open_volume(store) as volume:
        for _ in range(2):
            pieces = [bytes(volume.data.read(ino, at, piece)) for at in range(0, len(model), piece)]
            assert b"".join(pieces) == model


def test_damage_met_while_reading_ahead_costs_only_its_block(tmp_path):
    store, data = tmp_path / "store", noise(64 * BLOCK)
    create(store, BLOCK)
    with open_volume(store, config=config.parse("store: {parity: 0}", "bare")) as volume:
        ino = put(volume, "f", data)
    pack = max((store / "packs").iterdir(), key=lambda path: path.stat().st_size)
    pack.write_bytes(pack.read_bytes().replace(data[40 * BLOCK :][:16], bytes(16)))
    with open_volume(store) as volume:
        for at in range(0, len(data), 2 * BLOCK):
            if at == 40 * BLOCK:
                with pytest.raises(Damaged):
                    volume.data.read(ino, at, 2 * BLOCK)
                assert volume.data.read(ino, at + BLOCK, BLOCK) == data[at + BLOCK :][:BLOCK]
            else:
                assert volume.data.read(ino, at, 2 * BLOCK) == data[at:][: 2 * BLOCK]
