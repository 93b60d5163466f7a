"""What `ppm` and `mix` promise beyond what every codec does."""

import hashlib
import math
import struct
import threading
from collections.abc import Callable
from pathlib import Path

import pytest

from cfs import codecs

from . import samples

both = pytest.mark.parametrize("name", ["ppm", "mix"])

HAS_FILTER = 0x80
DICTIONARY = b"".join(samples.program(3000, seed) for seed in range(8))
UNSEEN = samples.program(3000, "unseen")


def wave(size: int) -> bytes:
    """Return three interleaved 8-bit channels that change smoothly."""
    return bytes(
        int(128 + 90 * math.sin(i // 3 / 57 + i % 3) + 30 * math.sin(i // 3 / 13.7)) for i in range(size)
    )


def records(size: int) -> bytes:
    """Return 12-byte records: a counter, a constant and a random byte."""
    rows = (
        struct.pack("<I7sB", i, b"\xf0row\x90\xff\x01", n) for i, n in enumerate(samples.noise(size // 12))
    )
    return b"".join(rows)


def image(size: int) -> bytes:
    """Return rows of 100 16-bit samples, each much like the one above."""
    columns, grain = samples.noise(100, "columns"), samples.noise(size // 2)
    return b"".join(struct.pack("<H", 600 + columns[i % 100] // 4 * 2 + n % 4) for i, n in enumerate(grain))


def cyrillic(size: int) -> bytes:
    letters = {code: code - ord("a") + 0x430 for code in range(ord("a"), ord("z") + 1)}
    return samples.text(size).decode().translate(letters).encode()[:size]


# With the profile and alphabet that `mix` gives each: together they take every path of its model.
KINDS: dict[str, tuple[Callable[[int], bytes], int]] = {
    "text": (samples.text, 0x04),
    "cyrillic": (cyrillic, 0x00),
    "noise": (samples.noise, 0x01),
    "code": (samples.machine_code, 0x01),
    "records": (records, 0x0A),
    "image": (image, 0x03),
}


@both
def test_dictionary_shrinks_a_similar_file(name: str) -> None:
    primed = codecs.get(name, dictionary=DICTIONARY)
    payload = primed.encode(UNSEEN)
    assert len(payload) < 0.7 * len(codecs.get(name).encode(UNSEEN))
    assert codecs.get(name, dictionary=DICTIONARY).decode(payload, len(UNSEEN)) == UNSEEN


@both
def test_primed_payload_is_refused_without_a_dictionary(name: str) -> None:
    payload = codecs.get(name, dictionary=DICTIONARY).encode(UNSEEN)
    with pytest.raises(codecs.CodecError):
        codecs.get(name).decode(payload, len(UNSEEN))


@both
def test_plain_payload_ignores_the_decoders_dictionary(name: str) -> None:
    payload = codecs.get(name).encode(UNSEEN)
    assert codecs.get(name, dictionary=DICTIONARY).decode(payload, len(UNSEEN)) == UNSEEN


@both
def test_earlier_blocks_leave_no_trace_in_a_primed_model(name: str) -> None:
    primed = codecs.get(name, dictionary=DICTIONARY)
    expected = primed.encode(UNSEEN)
    others = [codecs.get(other, dictionary=words) for other in ("ppm", "mix") for words in (None, UNSEEN)]
    for codec in [primed, *others]:
        for data in (DICTIONARY[::-1], DICTIONARY[5000:9000], samples.mixture(20_000)):
            codec.encode(data)
            assert primed.encode(UNSEEN) == expected
    assert primed.encode_within(samples.text(5000), 100) is None
    assert primed.encode(UNSEEN) == expected


def test_ppm_primes_with_the_end_of_a_large_dictionary() -> None:
    end = DICTIONARY.rjust(384 << 10, b"#")
    whole = codecs.get("ppm", dictionary=samples.text(50_000) + end)
    assert whole.encode(UNSEEN) == codecs.get("ppm", dictionary=end).encode(UNSEEN)


def test_ppm_starts_afresh_when_its_memory_is_full() -> None:
    primed = codecs.get("ppm", dictionary=DICTIONARY, filters=0)
    expected = primed.encode(UNSEEN)
    data = samples.noise(150_000) * 2 + samples.text(20_000)  # A repeat makes a node at every order.
    payload = primed.encode(data)
    assert len(payload) > 170_000  # The rest of the repeat was forgotten.
    assert hashlib.sha256(payload).hexdigest()[:16] == "e2c184602be5c0c3", "the format has changed"
    assert primed.decode(payload, len(data)) == data
    assert primed.encode(UNSEEN) == expected


@both
@pytest.mark.parametrize("size", [1, 2, 15, 17, 4097])
def test_block_may_continue_its_dictionary(name: str, size: int) -> None:
    for dictionary in (bytes(size), samples.noise(size), samples.text(size)):
        codec = codecs.get(name, dictionary=dictionary)
        data = dictionary * 3 + UNSEEN[:200]
        assert codec.decode(codec.encode(data), len(data)) == data


@both
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs /proc")
def test_memory_goes_with_the_thread_and_the_dictionary(name: str) -> None:
    def resident_pages() -> int:
        return int(Path("/proc/self/statm").read_text().split()[1])

    def work() -> None:
        thread = threading.Thread(target=lambda: codecs.get(name, dictionary=DICTIONARY).encode(UNSEEN))
        thread.start()
        thread.join()

    work()
    before = resident_pages()
    for _ in range(30):
        work()
    assert resident_pages() - before < 4000  # Leaking either would cost several times this.


@both
@pytest.mark.parametrize(
    ("make", "expected"), [(samples.machine_code, 0x01), (wave, 0x22), (samples.table, 0x41)]
)
def test_filter_is_chosen_where_it_pays(name: str, make: Callable[[int], bytes], expected: int) -> None:
    data = make(20_001)
    payload = codecs.get(name).encode(data)
    assert payload[0] & HAS_FILTER
    assert payload[1] == expected
    unfiltered = codecs.get(name, filters=0)
    assert len(payload) < len(unfiltered.encode(data))
    assert unfiltered.decode(payload, len(data)) == data


@both
@pytest.mark.parametrize("make", [samples.text, samples.program, samples.noise, bytes])
def test_other_data_is_not_filtered(name: str, make: Callable[[int], bytes]) -> None:
    assert not codecs.get(name).encode(make(20_000))[0] & HAS_FILTER


@pytest.mark.parametrize("cut", range(6))
def test_x86_filter_undoes_overlapping_and_cut_off_calls(cut: int) -> None:
    awkward = bytes(b"\xe8\xe9\x00\xff\x7f\x80\xfe\x01"[n % 8] for n in samples.noise(4000))
    data = samples.machine_code(9000) + awkward + b"\x90" * 4 + b"\xe8\xff\xff\xff\xff"[:cut]
    codec = codecs.get("ppm")
    payload = codec.encode(data)
    assert payload[:2] == bytes([HAS_FILTER | 16, 0x01])
    assert codec.decode(payload, len(data)) == data


@pytest.mark.parametrize("order", range(1, 17))
def test_ppm_payload_carries_its_order(order: int) -> None:
    payload = codecs.get("ppm", order=order).encode(UNSEEN)
    assert payload[0] == order
    assert codecs.get("ppm").decode(payload, len(UNSEEN)) == UNSEEN


@pytest.mark.parametrize(
    ("name", "header"),
    [
        pytest.param("ppm", b"\x11", id="order too high"),
        pytest.param("ppm", b"\x50\x04\x00", id="a period in ppm"),
        pytest.param("ppm", b"\x90\x02", id="unknown filter"),
        pytest.param("mix", b"\x84\x60", id="filter past the last"),
        pytest.param("mix", b"\x0c", id="unknown alphabet"),
        pytest.param("mix", b"\x24", id="reserved bit"),
        pytest.param("mix", b"\x06", id="records with no period"),
        pytest.param("mix", b"\x46\x00\x00", id="records of no length"),
    ],
)
def test_unknown_header_is_refused(name: str, header: bytes) -> None:
    codec = codecs.get(name)
    with pytest.raises(codecs.CodecError):
        codec.decode(header + codec.encode(b"a")[1:], 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dictionary", [None, DICTIONARY], ids=["plain", "primed"])
def test_mix_gives_the_same_bytes_with_and_without_simd(kind: str, dictionary: bytes | None) -> None:
    make, mode = KINDS[kind]
    for size in (2000, 24_000):  # A primed model copies its table lazily for the first.
        data = make(size)
        vector, scalar = (codecs.get("mix", dictionary=dictionary, filters=0, simd=simd) for simd in (1, 0))
        payload = scalar.encode(data)
        assert vector.encode(data) == payload
        assert vector.decode(payload, len(data)) == data
    assert payload[0] & 0x0F == mode


def test_mix_paths_agree_when_estimates_saturate() -> None:
    data = bytes(60_000) + samples.noise(300) + b"\xff" * 30_000 + b"ab" * 10_000 + samples.noise(300)
    assert codecs.get("mix", simd=0).encode(data) == codecs.get("mix", simd=1).encode(data)


def test_mix_format_is_pinned_for_every_kind_of_block() -> None:
    """The golden payloads reach neither every profile nor a dictionary of several kinds."""
    dictionary = b"".join(make(6000) for make, _ in KINDS.values())
    codec = codecs.get("mix", dictionary=dictionary, filters=0)
    payloads = b"".join(codec.encode(make(12_000)) for make, _ in KINDS.values())
    assert hashlib.sha256(payloads).hexdigest()[:16] == "24c0ae08f33aafa6"


def test_small_table_that_the_dictionary_holds_costs_mix_next_to_nothing() -> None:
    table = samples.table(3000)
    codec = codecs.get("mix", dictionary=samples.text(2000) + table)
    payload = codec.encode(table)
    assert codec.decode(payload, len(table)) == table
    assert len(payload) < len(codecs.get("mix").encode(table)) // 4
