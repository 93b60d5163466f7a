"""What `Backend` promises, for a folder and for a bucket."""

import shutil

import pytest

from cfs.config import load
from cfs.store.backend.bucket.home import Home
from cfs.store.backend.bucket.packs import WritableBucket
from cfs.store.backend.folder import MANIFEST, Folder
from cfs.store.format import manifest as manifests
from cfs.store.format.manifest import ListedPack, Manifest
from cfs.store.format.records import Identity
from cfs.store.journal import homes

from ..support import noise, wait_until

DATA = noise(1_300_000)


class Place:
    """`settle` takes a backend as far from the first write as it goes: for a bucket, to a new machine."""

    def __init__(self, bucket, folder):
        self._bucket, self._folder = bucket, folder
        (folder / "packs").mkdir()
        self.disk = self._open()

    def _open(self):
        if not self._bucket:
            return Folder(self._folder)
        machine = self._bucket.machine()
        with machine.as_this_process():
            config = load(self._bucket.policy())
            return WritableBucket(Home(machine.home), config, homes.take_over(machine.home, config))

    def settle(self):
        disk = self.disk
        packs = {number: ListedPack(number, disk.size(number), 1) for number in disk.numbers()}
        manifest = Manifest(Identity(bytes(16), 4096), 1, packs)
        disk.replace(MANIFEST, [manifests.encode(manifest)])
        if self._bucket:
            asked_at = disk.outbox.hurry()
            disk.outbox.offer(manifest)
            wait_until(lambda: disk.outbox.has_sent(asked_at), "all is sent")
        disk.close()
        if self._bucket:
            shutil.rmtree(disk.home.path)
        self.disk = self._open()
        return self.disk


@pytest.fixture(params=["folder", "bucket"])
def place(request, tmp_path):
    made = Place(request.getfixturevalue("bucket") if request.param == "bucket" else None, tmp_path)
    made.disk.create(1)
    made.disk.write(1, 0, [DATA[:1000], DATA[1000:]])
    made.disk.sync(1)
    made.disk.finish(1)
    yield made
    made.disk.close()


def test_pack_reads_back_by_any_range(place):
    for disk in (lambda: place.disk, place.settle):
        disk = disk()
        assert (disk.numbers(), disk.exists(1), disk.size(1)) == ([1], True, len(DATA))
        assert list(disk.with_ends_ready([1])) == [1]
        for offset, length in [
            (0, 1),
            (262_143, 2),
            (5, 900_000),
            (len(DATA) - 3, 9),
            (len(DATA), 1),
            (7, 0),
        ]:
            assert disk.read(1, offset, length) == DATA[offset : offset + length]
        disk.sync(1)
        disk.evict(1)
        assert disk.read(1, 0, 1 << 30) == DATA


def test_open_pack_can_be_cut_and_written_again(place):
    disk = place.disk
    disk.create(2)
    disk.write(2, 0, [b"abcdef"])
    disk.truncate(2, 3)
    disk.write(2, 3, [b"XY"])
    with pytest.raises(FileExistsError):
        disk.create(2)
    assert place.settle().read(2, 0, 99) == b"abcXY"


def test_replaced_pack_has_only_its_new_bytes(place):
    place.settle().read(1, 0, 10)
    place.disk.replace(1, [b"new ", b"bytes"])
    assert place.disk.read(1, 0, 99) == b"new bytes"
    assert place.settle().read(1, 0, 99) == b"new bytes"


@pytest.mark.parametrize("is_settled", [False, True])
@pytest.mark.parametrize("how", ["delete", "set_aside"])
def test_removed_pack_is_missing(place, how, is_settled):
    disk = place.settle() if is_settled else place.disk
    getattr(disk, how)(1)
    disk.delete(1)
    if how == "set_aside":
        (kept,) = place._folder.rglob("damaged/*")
        assert kept.read_bytes() == DATA
    for disk in (lambda: place.disk, place.settle):
        disk = disk()
        assert (disk.numbers(), disk.exists(1)) == ([], False)
        for call in (disk.size, disk.evict, lambda number, disk=disk: disk.read(number, 0, 1)):
            with pytest.raises(FileNotFoundError):
                call(1)
