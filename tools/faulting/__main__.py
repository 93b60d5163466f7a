"""Put a store through many faults, and count them. It stops at the first broken promise."""

from __future__ import annotations

import argparse
import contextlib
import functools
import itertools
import logging
import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from cfs.fuse import drivers

from . import backups, flips, kills, parity, parsers, power, programs, require, threads, upgrade

Run = Callable[[Path, int, int], Counter[str]]
"""Takes an empty folder, a seed and how many faults to try."""


def _cfs(*arguments: str | Path) -> None:
    subprocess.run(
        [sys.executable, "-m", "cfs", *arguments], check=True, timeout=120, stdout=subprocess.DEVNULL
    )


@contextlib.contextmanager
def _busy_store(folder: Path, driver: str) -> Iterator[tuple[Path, Path, Callable[[], None]]]:
    """Give a store, a mount point and what mounts the one on the other. Afterwards all must be clean."""
    store, point, policy, log = (folder / name for name in ("store", "mnt", "policy.yaml", "log"))
    policy.write_text(kills.BUSY_POLICY)
    _cfs("init", store, "--block-size", "4K", "--config", policy)
    try:
        yield (
            store,
            point,
            functools.partial(_cfs, "mount", store, point, "--driver", driver, "-o", f"log={log}"),
        )
    finally:
        _cfs("umount", point)
    _cfs("fsck", store)
    require("Traceback" not in log.read_text() and "scrub of" not in log.read_text(), log.read_text())


def _kill(folder: Path, seed: int, count: int) -> Counter[str]:
    driver = drivers.NAMES[seed % len(drivers.NAMES)]
    counts: Counter[str] = Counter()
    with _busy_store(folder, driver) as (store, point, mount):
        killer = kills.Killer(store, point, mount, seed)
        for turn in range(count):
            is_daemon = turn % 4 == 1
            (killer.kill_daemon if is_daemon else killer.kill_mount)()
            counts["daemon" if is_daemon else f"{driver} mount"] += 1
    return counts


def _kill_under_programs(folder: Path, seed: int, count: int) -> Counter[str]:
    driver = drivers.NAMES[seed % len(drivers.NAMES)]
    with _busy_store(folder, driver) as (store, point, mount):
        killer = programs.ProgramKiller(store, point, mount, folder, seed)
        for _ in range(count):
            killer.kill_mount()
    return Counter({f"{driver} mount": count})


def _fuzz(runs: int, seed: int) -> int:
    """In another process, which libFuzzer ends with no clean-up. It leaves an input that fails in this folder."""
    flags = [f"-runs={runs}", f"-seed={seed + 1}", "-timeout=20", "-malloc_limit_mb=256", "-verbosity=0"]
    with tempfile.TemporaryDirectory(prefix="cfs-faults-") as corpus:
        for place, data in enumerate(parsers.seeds()):
            (Path(corpus) / str(place)).write_bytes(data)
        status = subprocess.call([sys.executable, "-m", parsers.__name__, *flags, corpus])
    print("parsers: failed" if status else f"parsers: {runs:,} passed")
    return status


_SUITES: dict[str, tuple[Run, int, int]] = {
    "power": (power.during_work, 4000, 100),
    "repair": (power.during_repair, 400, 25),
    "flips": (flips.flip_bits, 1000, 100),
    "open-flips": (flips.flip_in_open_index, 1000, 50),
    "upgrade": (upgrade.during_upgrade, 200, 50),
    "backup": (backups.during_backup, 1000, 50),
    "parity": (parity.during_upkeep, 500, 50),
    "threads": (threads.all_at_once, 20_000, 2000),
    "kills": (_kill, 200, 20),
    "programs": (_kill_under_programs, 40, 10),
}
"""Each with how many faults it tries in all, and with one seed."""


def _batches(total: int, most: int, seed: int) -> Iterator[tuple[int, int]]:
    return zip(itertools.count(seed), (min(most, total - done) for done in range(0, total, most)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/faults", description=__doc__)
    parser.add_argument("suite", nargs="?", choices=[*_SUITES, "parsers"], help="default: all")
    parser.add_argument("--count", type=int, help="how many faults or inputs to try")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    logging.getLogger().addHandler(logging.NullHandler())
    if os.access("/dev/shm", os.W_OK):
        tempfile.tempdir = "/dev/shm"  # real syncs would only cost time
    for name, (run, total, most) in _SUITES.items():
        if args.suite in (None, name):
            counts: Counter[str] = Counter()
            for seed, count in _batches(args.count or total, most, args.seed):
                with tempfile.TemporaryDirectory(prefix="cfs-faults-") as folder:
                    counts += run(Path(folder), seed, count)
                print(f"{name}, to seed {seed}: {counts.total():,} passed, {dict(counts)}", flush=True)
    if args.suite in (None, "parsers"):
        sys.exit(_fuzz(args.count or 200_000, args.seed))


if __name__ == "__main__":
    main()
