"""The dictionary trainer."""

import pytest

from cfs import codecs
from cfs.codecs import training
from cfs.codecs.training import train

from . import samples

PROGRAMS = [samples.program(3000, seed) for seed in range(40)]


@pytest.mark.parametrize("size", [0, 1, 7, 100, 8191, 8192, training.MAX_DICTIONARY])
def test_dictionary_fits_its_size_and_is_the_same_each_time(size: int) -> None:
    dictionary = train(PROGRAMS, size)
    assert min(size, 1) <= len(dictionary) <= size
    assert train(PROGRAMS, size) == dictionary


@pytest.mark.parametrize(
    "blocks",
    [[], [b""], [b"", b"a", b"abc"] * 50, PROGRAMS[:1], [samples.noise(50_000, seed) for seed in range(20)]],
    ids=["none", "empty", "tiny", "one", "noise"],
)
def test_samples_with_nothing_in_common_give_no_dictionary(blocks: list[bytes]) -> None:
    assert train(blocks, 64 << 10) == b""


def test_what_most_samples_share_comes_last_and_once() -> None:
    common, rare = samples.noise(256, "common"), samples.noise(256, "rare")
    blocks = [(common if seed % 5 else rare) + samples.noise(1000, seed) for seed in range(30)]
    assert train(blocks, 4096) == rare + common
    assert train(blocks, 256) == common


def test_training_that_is_told_to_stop_takes_nothing() -> None:
    assert train(PROGRAMS, 16 << 10, bytearray([0]))
    assert train(PROGRAMS, 16 << 10, bytearray([1])) == b""


def test_one_large_sample_can_train() -> None:
    assert train([samples.program(3 * training.MAX_SAMPLE)], 4096)


def test_too_many_samples_are_thinned_evenly(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(training, "MAX_SAMPLED", 10_000)
    early, late = samples.noise(256, "early"), samples.noise(256, "late")
    dictionary = train([early] * 500 + [late] * 500, 4096)
    assert early in dictionary and late in dictionary


def test_trained_codes_spare_a_small_block_its_own() -> None:
    dictionary, data = train(PROGRAMS, 16 << 10), samples.program(1000, "unseen")
    with_codes, without = (codecs.get("lzh", dictionary=d).encode(data) for d in (dictionary, dictionary[1:]))
    assert len(with_codes) < 0.9 * len(without)


@pytest.mark.parametrize("size", [-1, training.MAX_DICTIONARY + 1])
def test_size_out_of_range_is_refused(size: int) -> None:
    with pytest.raises(codecs.CodecError, match="a dictionary holds"):
        train(PROGRAMS, size)
