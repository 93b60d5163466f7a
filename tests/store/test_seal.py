import pytest

from cfs.store.format import seal
from cfs.store.format.records import Framing, Identity
from cfs.store.format.seal import SECTOR

from ..support import noise

FRAMES = Framing(Identity(bytes(16), 4096), 1)


def reader(data):
    return lambda offset, length: bytes(data[offset : offset + length])


def sealed(size, parity):
    data = FRAMES.header + noise(size - len(FRAMES.header))
    return data + seal.make(FRAMES, seal.plan(size, parity), reader(data))[1]


def mended(pack, first, count):
    """Zero some sectors, and return what parity makes of those that the seal covers."""
    data = bytearray(pack)
    data[first * SECTOR : (first + count) * SECTOR] = bytes(len(data[first * SECTOR :][: count * SECTOR]))
    found = seal.find(FRAMES, reader(data), len(data))
    return {sector: found.mend(reader(data), sector) for sector in found.unsound(reader(data))}


def is_right(pack, size, sectors):
    covered = pack[:size].ljust(size + SECTOR, b"\0")
    return all(data == covered[sector * SECTOR :][:SECTOR] for sector, data in sectors.items())


@pytest.mark.parametrize("size", [100, SECTOR - 20, SECTOR, SECTOR + 1, 70_000, 101 * SECTOR])
def test_any_one_sector_is_mended(size):
    pack = sealed(size, 0.02)
    for sector in range(-(-len(pack) // SECTOR)):
        sectors = mended(pack, sector, 1)
        assert list(sectors) == [sector] * (sector * SECTOR < size)
        assert is_right(pack, size, sectors)


def test_run_of_sectors_as_long_as_the_parity_is_mended_and_no_longer():
    size = 1000 * SECTOR
    pack = sealed(size, 0.02)
    assert len(pack) < 1.025 * size
    sectors = mended(pack, 333, 20)
    assert len(sectors) == 20 and is_right(pack, size, sectors)
    assert list(mended(pack, 333, 21).values()).count(None) == 3


def test_most_parity_mends_half_as_many_sectors_as_it_covers():
    size = 100 * SECTOR
    pack = sealed(size, 0.5)
    sectors = mended(pack, 10, 50)
    assert len(sectors) == 50 and is_right(pack, size, sectors)


def test_seal_with_no_parity_still_finds_damage():
    assert mended(sealed(70_000, 0), 3, 1) == {3: None}
