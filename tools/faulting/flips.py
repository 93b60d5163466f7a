"""Flipped bits, anywhere in a store that was closed or that crashed."""

from __future__ import annotations

import random
from collections import Counter
from pathlib import Path

from cfs.check.repair import repair
from cfs.check.report import Fault
from cfs.check.verify import check
from cfs.store.store import create

from . import Broken, require
from .power import open_volume, tree_at
from .recording import Files, lay_out
from .workload import BLOCK, SMALL_PACKS, Tree, Workload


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
                volume.store._upkeep.checkpoint()
        volume.store.maintain()
        volume.store._index.trim_log()  # SQLite checks its log, so the pages are where a flip can hide
        crashed = _files(path)
    closed, expected = _files(path), work.tree()
    for trial in range(trials):
        files = crashed if trial % 2 else closed
        name = rng.choice([rng.choice(list(files)), "index.db"])
        data = bytearray(files[name])
        # Most of an index is empty, and a pack's header and trailer are a small part of it.
        bit = rng.choice(
            [
                rng.randrange(8 * len(data)),
                8 * rng.choice([place for place, byte in enumerate(data) if byte]) + rng.randrange(8),
                rng.randrange(-800, 800) % (8 * len(data)),
            ]
        )
        data[bit // 8] ^= 1 << bit % 8
        lay_out(folder / "flipped", files | {name: bytes(data)})
        try:
            _judge(folder / "flipped", expected, files is closed)
        except Exception as error:
            raise Broken(f"seed {seed}, trial {trial}, bit {bit} of {name}: {error!r}") from error
    return Counter(flips=trials)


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


def _compare(found: Tree, expected: Tree, exactly: bool) -> None:
    if not exactly:
        for path in found.keys() & expected.keys():
            pairs = zip(found[path].blocks, expected[path].blocks, strict=True)
            found[path].blocks[:] = [right if block is None else block for block, right in pairs]
    require(found == expected, "the tree has changed")
