"""Flipped bits, anywhere in a store that was closed or that crashed."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from cfs.check.repair import repair
from cfs.check.report import Fault
from cfs.check.verify import check
from cfs.store.store import Store, create

from . import Broken, require
from .power import open_volume, overwrite, tree_at
from .recording import Files, lay_out
from .workload import BLOCK, SMALL_PACKS, Tree, Workload, read_tree

_SINGLE = ("index.db", "index.db-wal", "packs/manifest")


def flip_bits(folder: Path, seed: int, trials: int) -> Counter[str]:
    """One bit goes in each trial. A closed store must lose nothing, and a crashed one give no wrong byte."""
    rng, path = random.Random(seed), folder / "store"
    create(path, BLOCK)
    with open_volume(path) as volume:
        work = Workload(volume, rng)
        for step in range(24):
            work.change()
            if step % 4 == 3:
                work.fsync()
            if step == 12:
                work.recompress("lzh", with_new_dictionary=True)
                volume.store._parts.upkeep.checkpoint()
        volume.store.maintain()
        if seed % 2:
            volume.store._parts.index.trim_log()
        else:  # the log stays, and a flip in it brings back old pages beside the new
            volume.store._parts.index.tables.writer._pragma("wal_checkpoint")
        crashed = _files(path)
    closed, expected = _files(path), work.tree()
    counts: Counter[str] = Counter()
    for trial in range(trials):
        files = crashed if trial % 2 else closed
        name = rng.choice([*rng.choices(list(files), k=3), *(name for name in _SINGLE if name in files)])
        data = bytearray(files[name])
        bit = _choose_bit(files[name], rng)
        data[bit // 8] ^= 1 << bit % 8
        lay_out(folder / "flipped", files | {name: bytes(data)})
        try:
            _judge(folder / "flipped", expected, files is closed)
        except Exception as error:
            raise Broken(f"seed {seed}, trial {trial}, bit {bit} of {name}: {error!r}") from error
        counts[name if name in _SINGLE else "pack"] += 1
    return counts


def flip_in_open_index(folder: Path, seed: int, trials: int) -> Counter[str]:
    """Flip bits under a writer, which must give no wrong answer, go on working, and put none in the packs."""
    rng, path = random.Random(seed), folder / "store"
    create(path, BLOCK)
    counts: Counter[str] = Counter()
    with open_volume(path) as volume:
        store, work = volume.store, Workload(volume, rng)
        tables = store._parts.index.tables
        steps: list[Callable[[], object]] = [work.change, work.change, work.fsync, work.maintain]
        steps += [store.mend().checkpoint, lambda: _compare(read_tree(volume), work.tree())]
        for trial in range(trials):
            for _ in range(4):
                work.change()
            store.commit()
            if trial % 4:
                store._parts.index.trim_log()
            place = path / ("index.db" if trial % 4 else "index.db-wal")
            bit = _choose_bit(data := place.read_bytes(), rng)
            overwrite(place, bit // 8, bytes([data[bit // 8] ^ 1 << bit % 8]))
            _empty_caches(store)
            tables.damage = None
            try:
                for step in rng.sample(steps, 4):
                    step()
                store.commit()
                _compare(read_tree(volume), work.tree())
                lay_out(folder / "packs-alone", {n: data for n, data in _files(path).items() if "/" in n})
                _compare(tree_at(folder / "packs-alone"), work.tree())
                tables.verify()  # so that each trial has one flip
            except Exception as error:
                raise Broken(f"seed {seed}, trial {trial}, bit {bit} of {place.name}: {error!r}") from error
            counts["rebuilt" if tables.damage else "harmless"] += 1
    require(not (problems := check(path).problems), f"seed {seed}: {problems}")
    return counts


def _choose_bit(data: bytes, rng: random.Random) -> int:
    """Most of an index is empty, and a pack's header and trailer are a small part of it."""
    return rng.choice(
        [
            rng.randrange(8 * len(data)),
            8 * rng.choice([place for place, byte in enumerate(data) if byte]) + rng.randrange(8),
            rng.randrange(-800, 800) % (8 * len(data)),
        ]
    )


def _empty_caches(store: Store) -> None:
    tables = store._parts.index.tables
    for connection in (tables.writer, tables._reader):
        connection._connection.execute("PRAGMA shrink_memory")
    tables._forget()
    store.catalog._inodes.clear()


def _files(store: Path) -> Files:
    paths = [*store.glob("packs/*"), *store.glob("index.db"), *store.glob("index.db-wal")]
    return {str(path.relative_to(store)): data for path in sorted(paths) if (data := path.read_bytes())}


def _judge(path: Path, expected: Tree, was_closed: bool) -> None:
    _compare(tree_at(path), expected, was_closed)
    report = check(path)
    require(report.problems or not was_closed, "fsck saw nothing")
    repair(path, report, SMALL_PACKS)
    left = [problem for problem in check(path).problems if was_closed or problem.kind is not Fault.DATA]
    require(not left, f"repair left {left}")
    _compare(tree_at(path), expected, was_closed)


def _compare(found: Tree, expected: Tree, exactly: bool = True) -> None:
    if not exactly:
        for path in found.keys() & expected.keys():
            pairs = zip(found[path].blocks, expected[path].blocks, strict=True)
            found[path].blocks[:] = [right if block is None else block for block, right in pairs]
    require(found == expected, "the tree has changed")
