"""Files with more blocks than are looked at in one go."""

import pytest

from cfs.volume import WouldBlock

from ..support import noise, put

BLOCK = 4096


@pytest.fixture
def ino(volume):
    """A file of 20,000 blocks that don't compress, a hole as large, and one more block."""
    ino = put(volume, "f", noise(BLOCK) * 20_000)
    volume.data.write(ino, 40_000 * BLOCK, noise(BLOCK))
    volume.store.commit()
    return ino


def test_stored_size_is_estimated_with_the_holes_left_out(volume, ino):
    sectors = volume.stored.sectors(volume.attributes.get(ino))
    assert sectors * 512 == pytest.approx(20_000 * BLOCK, rel=0.05)


def test_long_search_for_a_hole_is_left_to_a_caller_that_may_wait(volume, ino):
    with pytest.raises(WouldBlock):
        volume.data.seek(ino, 0, hole=True, wait=False)
    for start in (0, 20_000 - 16_384, 19_999):
        assert volume.data.seek(ino, start * BLOCK, hole=True) == 20_000 * BLOCK
