"""A reader that goes from file to file finds slow ones decoded already."""

import contextlib

import pytest

from cfs.errors import WouldBlock
from cfs.recompress import link, passes
from cfs.recompress.policy import Orders
from cfs.recompress.worker import Worker
from cfs.store.store import create

from ..support import get, open_volume, put, text, wait_until

FILES = {
    f"{folder}/{name}": text(3000, 9 * ord(folder) + ord(name)) for folder in "ab" for name in "zcxeudvf"
}


@pytest.fixture
def dense(tmp_path):
    create(tmp_path / "store")
    with open_volume(tmp_path / "store") as volume:
        for path, data in FILES.items():
            put(volume, path, data)
        volume.store.commit()
        hold = link.in_process(volume.store)
        worker = Worker(hold, Orders(now=True, codec="ppm"))
        passes.recompress(hold, worker, [], lambda _: contextlib.nullcontext(lambda _: None))
    with open_volume(tmp_path / "store") as volume:
        yield volume


def is_ready(volume, path):
    with contextlib.suppress(WouldBlock):
        return (
            volume.data.read(volume.names.resolve(path.encode()).ino, 1, 9, wait=False) == FILES[path][1:10]
        )
    return False


def listed(volume):
    def below(ino, prefix):
        for _, name, inode in volume.names.entries(volume.names.list(ino)):
            yield from [prefix + name.decode()] if prefix else below(inode.ino, name.decode() + "/")

    return list(below(1, ""))


@pytest.mark.parametrize(
    "order", [lambda _: sorted(FILES), lambda _: list(FILES), listed], ids=["name", "age", "listing"]
)
def test_next_files_are_decoded_ahead_in_the_readers_order_and_into_the_next_folder(dense, order):
    paths = order(dense)
    for path in paths[:3]:
        assert get(dense, path) == FILES[path]
    wait_until(lambda: is_ready(dense, paths[3]) and is_ready(dense, paths[9]), "they are decoded", 20)
    assert all(get(dense, path) == FILES[path] for path in paths)


def test_reads_here_and_there_decode_nothing_else(dense):
    for path in ("a/c", "b/x", "a/v"):
        get(dense, path)
    dense.data._reading._traversal.close()
    assert sum(is_ready(dense, path) for path in FILES) == 3
