"""Kills and power cuts at random points. CONVERT_SEEDS=50 and CONVERT_DISK=xfs make a longer search."""

import os
import random
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from cfs.store.store import is_store
from cfs.transfer.convert.moving_out import walk_volume

from ...support import environment, noise, text
from ..trees import describe, plant, reading, varied

pytestmark = pytest.mark.once
SEEDS = range(int(os.environ.get("CONVERT_SEEDS", "1")))
KIND = os.environ.get("CONVERT_DISK", "ext4")


def stored_files(store):
    """Return what `describe` would of all but a volume's folders, less which names are linked."""
    if not is_store(store):
        return {}
    with reading(store) as volume:
        return {
            os.fsdecode(place.path()): (
                *(oct(inode.mode), inode.uid, inode.gid, inode.mtime, inode.rdev),
                bytes(volume.data.read(inode.ino, 0, inode.size))
                if stat.S_ISREG(inode.mode)
                else stat.S_ISLNK(inode.mode) and os.fsdecode(inode.target),
                {os.fsdecode(name): value for name, value in volume.attributes.xattrs(inode.ino).items()},
            )
            for place, inode, _ in walk_volume(volume.store)
            if not stat.S_ISDIR(inode.mode)
        }


def files_of(described):
    return {name: row[:5] + row[6:] for name, row in described.items() if not stat.S_ISDIR(int(row[0], 8))}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("ways", [["kill"], ["cut", "late-cut"]], ids=["kill", "power cut"])
def test_every_file_is_whole_on_one_side_and_the_same_command_goes_on(disk, ways, seed):
    made, rng = disk(320 << 20, KIND), random.Random(seed)
    top, store = made.top / "data", made.top / "data.cfs"
    plant(top, {f"more/{n % 3}/{n}": (text, noise)[n % 2](rng.randrange(200_000), n) for n in range(12)})
    os.link(top / "more/0/0", top / "zlink")
    subprocess.run(["setfacl", "-m", "u:7:r,d:u:8:rw", top / "more/1"], check=True)
    before = describe(varied(top))
    made.restart()

    def attempt(back, calls):
        how = rng.choice(ways)
        command = [Path(__file__).with_name("stopping.py"), str(calls), how, "convert", "-y", top]
        done = subprocess.run(
            [sys.executable, *command, *(["--back"] if back else [])],
            cwd=made.top,
            env=environment(),
            capture_output=True,
            text=True,
            timeout=60,
        )
        if how != "kill":
            made.restart()
        if "is a plain folder, with no store" in done.stderr and back:
            return True
        assert done.returncode in (0, -signal.SIGKILL), done.stdout + done.stderr
        plain, stored = files_of(describe(top)), stored_files(store)
        for name, row in files_of(before).items():
            found = [side[name] for side in (plain, stored) if name in side]
            assert found and all(copy == row for copy in found), name
        return not done.returncode

    def go_on(back):
        stops = 0
        while not attempt(back, rng.randint(15, 80 + 30 * stops)):
            stops += 1
        return stops

    if seed % 2:  # a change of mind, and another
        attempt(False, rng.randint(60, 150))
        attempt(True, rng.randint(20, 100))
    assert go_on(back=False)
    assert not os.listdir(top)
    assert go_on(back=True)
    assert describe(top) == before
    assert not is_store(store)
