import pytest

from cfs.store.model import ROOT

from ..support import noise, open_volume, put, text

SIZE = 40 * 4096


def stored(volume, ino):
    return volume.stored.sectors(volume.attributes.get(ino)) * 512


@pytest.mark.parametrize(
    ("data", "least", "most"),
    [(noise(SIZE), SIZE, SIZE * 1.05), (text(99) * 1600, 1, SIZE / 10), (b"x", 1, 512), (bytes(SIZE), 0, 0)],
    ids=["noise", "repeats", "a byte", "zeros"],
)
def test_st_blocks_is_the_stored_size(volume, data, least, most):
    ino = put(volume, "f", data)
    assert stored(volume, ino) > 0
    volume.fsync()
    assert least <= stored(volume, ino) <= most


def test_st_blocks_follows_truncation_and_overwriting(volume):
    ino = put(volume, "f", noise(SIZE))
    volume.fsync()
    whole = stored(volume, ino)
    volume.attributes.set(ino, size=SIZE // 2)
    volume.fsync()
    assert stored(volume, ino) == pytest.approx(whole / 2, abs=512)
    volume.data.write(ino, 0, bytes(SIZE))
    volume.fsync()
    assert stored(volume, ino) == 0


def test_copy_that_shares_its_blocks_does_not_look_like_a_hole(volume):
    inos = [put(volume, name, text(SIZE)) for name in "ab"]
    volume.fsync()
    assert stored(volume, inos[0]) == stored(volume, inos[1]) > 0


def test_st_blocks_is_not_zero_at_any_moment_of_a_commit(volume):
    ino = put(volume, "f", b"")
    volume.fsync()
    volume.data.write(ino, 0, b"data")
    seen, sync = [stored(volume, ino)], volume.store._parts.log.sync_entry
    volume.store._parts.log.sync_entry = lambda: (seen.append(stored(volume, ino)), sync())
    volume.store.subscribe(lambda inos: seen.append(stored(volume, ino)))
    volume.store.commit()
    assert [*seen, stored(volume, ino)] == [512] * 4


def test_listing_gives_the_sizes_that_stat_does_also_of_files_changed_since_the_last_commit(store):
    with open_volume(store) as volume:
        inos = [put(volume, f"{n}", noise(n * 30, n)) for n in range(300)]
        volume.fsync()
        sizes = {ino: (volume.attributes.get(ino).size, stored(volume, ino)) for ino in inos}
    with open_volume(store) as volume:
        volume.names.unlink(ROOT, b"7")
        del sizes[inos[7]]
        volume.attributes.set(inos[9], size=0)
        sizes[inos[9]] = (0, 0)
        volume.store.catalog._inodes.clear()
        listed = volume.names.entries(volume.names.list(ROOT))
        assert {inode.ino: (inode.size, stored(volume, inode.ino)) for _, _, inode in listed} == sizes
