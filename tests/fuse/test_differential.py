import os

import pytest

from cfs.store.store import create

from ..store import disks
from ..support import cfs
from .differential import Comparison
from .programs import need_root

SEEDS = int(os.environ.get("DIFFERENTIAL_SEEDS", "2"))


def compare(mounter, seed, rounds, **options):
    need_root()
    arguments = ["-o", "allow_other,suid,dev"]
    comparison = Comparison(mounter.mount(*arguments) / "top", mounter.folder / "plain", seed, **options)
    for _ in range(2):
        for _ in range(rounds):
            comparison.run(steps=50)
        with comparison.closed():
            mounter.remount(*arguments)
        comparison.compare_trees()
    comparison.close()
    mounter.unmount()
    cfs("fsck", mounter.store)
    assert "Traceback" not in mounter.log.read_text()
    return comparison


@pytest.mark.parametrize("seed", range(SEEDS))
def test_mount_does_what_the_backing_disk_does(mounter, seed):
    block_size = (4096, 128 << 10)[seed % 2]
    create(mounter.store, block_size)
    compare(mounter, seed, rounds=25, reach=8 * block_size)


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_on_a_disk_that_fills_up_a_call_is_either_done_or_refused(mounter, seed):
    with disks.small(mounter.folder / "disk", "size=8m") as disk:
        mounter.store = disk / "store"
        assert compare(mounter, seed, rounds=12, reach=2 << 20, may_fill=True).refusals
