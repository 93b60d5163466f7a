import contextlib
import errno
import itertools
import os
import stat

import pytest

from cfs.store.model import ROOT
from cfs.store.store import Store, create
from cfs.volume import Volume

from ..store.stores import kinds, open_volume, tree_at
from ..support import ME, cfs, noise, put, wait_until

OLD = noise(300_000)
MIB = 1 << 20


@contextlib.contextmanager
def no_space():
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == errno.ENOSPC


def fill_with_files(point):
    """Write with no fsync until refused. Return the files that were closed with no error."""
    written = {}
    with no_space():
        for seed in range(1, 64):
            (point / f"file{seed}").write_bytes(data := noise(MIB, seed))
            written[point / f"file{seed}"] = data
    return written


def take_the_rest(disk):
    with no_space(), open(disk / "other", "ab", buffering=0) as other:
        while True:
            other.write(bytes(1 << 16))


def free(disk):
    status = os.statvfs(disk)
    return status.f_bavail * status.f_frsize


def test_writer_with_no_fsync_gets_enospc_and_rm_makes_room(each_driver, small_disk):
    point = each_driver.mount()
    written = fill_with_files(point)
    assert len(written) >= 8
    each_driver.remount()
    assert all(path.read_bytes() == data for path, data in written.items())
    with no_space():
        (point / "too much").write_bytes(noise(4 * MIB, 99))
    before = free(small_disk)
    for path in written:
        path.unlink()
    wait_until(lambda: free(small_disk) > before + 6 * MIB, "the space comes back")
    (point / "again").write_bytes(noise(4 * MIB, 100))
    each_driver.unmount()
    assert not kinds(each_driver.store)
    assert "Traceback" not in each_driver.log.read_text()


def test_rm_works_after_another_program_fills_the_disk(each_driver, small_disk):
    point = each_driver.mount()
    (point / "old").write_bytes(OLD)
    (point / "large").write_bytes(noise(6 * MIB, 99))
    take_the_rest(small_disk)
    written = fill_with_files(point)
    (point / "large").unlink()
    wait_until(lambda: os.statvfs(point).f_bavail * 4096 > 3 * MIB, "the space comes back")
    (point / "again").write_bytes(noise(MIB, 100))
    each_driver.remount()
    assert all(path.read_bytes() == data for path, data in {point / "old": OLD, **written}.items())
    each_driver.unmount()
    assert not kinds(each_driver.store)


def test_disk_that_is_full_to_the_last_byte_can_be_mounted_to_rm(mounter, small_disk):
    written = fill_with_files(mounter.mount())
    mounter.unmount()
    take_the_rest(small_disk)
    point = mounter.mount()
    for path in written:
        path.unlink()
    wait_until(lambda: os.statvfs(point).f_bavail * 4096 > 3 * MIB, "the space comes back")
    (point / "again").write_bytes(noise(MIB, 100))
    mounter.unmount()
    assert not kinds(mounter.store)


def test_store_with_no_room_at_all_says_so_and_stays_readable(mounter, small_disk):
    create(mounter.store, 4096)
    with open_volume(mounter.store) as volume:
        put(volume, "old", OLD)
    take_the_rest(small_disk)
    assert "cfs mount -o ro" in cfs("mount", mounter.store, mounter.point, status=1).stderr
    assert (mounter.mount("-o", "ro") / "old").read_bytes() == OLD
    mounter.unmount()
    (small_disk / "other").unlink()
    open_volume(mounter.store).close()
    assert not kinds(mounter.store) and not (mounter.store / "damaged").exists()


def test_disk_that_is_full_of_metadata_can_be_emptied(mounter, small_disk):
    create(mounter.store, 4096)
    (small_disk / "other").write_bytes(bytes(9 * MIB))
    names = []
    with Volume(Store(mounter.store)) as volume:
        with no_space():
            for seed in itertools.count():
                name = noise(100, seed).hex().encode()
                volume.names.make(ROOT, name, stat.S_IFREG, ME)
                names.append(name)
        assert len(names) > 1000
        for name in names:
            volume.names.unlink(ROOT, name)
        volume.fsync()
        put(volume, "again", OLD)
    assert tree_at(mounter.store).keys() == {b"again"} and not kinds(mounter.store)
