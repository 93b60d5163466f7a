import random
import struct

import pytest

from cfs.errors import Damaged
from cfs.store.format import changes_v1
from tools.faulting import flips, parsers


def test_flipped_bit_gives_no_wrong_byte_and_is_repaired(tmp_path):
    assert flips.flip_bits(tmp_path, seed=0, trials=30).total() == 30


def test_flipped_bit_in_an_open_index_gives_no_wrong_answer_and_never_reaches_the_packs(tmp_path):
    assert flips.flip_in_open_index(tmp_path, seed=0, trials=16)["rebuilt"]


@pytest.mark.parametrize(
    "byte", [16, 18, 19, 68], ids=["page size", "write version", "read version", "layout"]
)
def test_flip_in_the_open_indexs_header_leaves_the_volume_writable(tmp_path, monkeypatch, byte):
    monkeypatch.setattr(flips, "_choose_bit", lambda data, rng: 8 * byte + 7)
    assert flips.flip_in_open_index(tmp_path, seed=5, trials=3).total() == 3


@pytest.mark.parametrize(
    "sound", parsers.seeds(), ids=["pack", "seal", "note", "changes", "old changes", "table", "manifest"]
)
def test_parser_gives_a_checked_result_or_reports_damage(sound):
    rng = random.Random(0)
    for _ in range(400):
        data = bytearray(sound)
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(1, min(len(data), rng.choice([40, len(data)])) + 1)
            data[start : start + rng.randint(0, 4)] = rng.choice([rng.randbytes, bytes])(rng.randint(1, 4))
        parsers.parse(bytes(data))  # it raises at a wrong result, or at any error but Damaged


def test_format_1_counter_that_format_2_cannot_hold_is_damage():
    assert changes_v1.decode(struct.pack("<Q6I", (1 << 63) - 1, *[0] * 6)).next_ino == (1 << 63) - 1
    with pytest.raises(Damaged):
        changes_v1.decode(struct.pack("<Q6I", 1 << 63, *[0] * 6))
