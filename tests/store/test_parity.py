import itertools
import random
import sys
import threading

import pytest

from cfs.store.format import _parity, parity

from ..support import noise


def product(left, right):
    """Long multiplication, modulo the polynomial that docs/format.md names."""
    result = 0
    for bit in reversed(range(8)):
        result = result << 1 ^ (0x11D if result & 128 else 0) ^ (left if right >> bit & 1 else 0)
    return result


PRODUCTS = [bytes(product(left, right) for right in range(256)) for left in range(256)]
each_path = pytest.mark.parametrize("path", range(len(_parity.paths())), ids=_parity.paths())


def split(data, count):
    size = len(data) // count
    return [data[place * size : (place + 1) * size] for place in range(count)]


def weighted_sum(factors, shards):
    total = 0
    for factor, shard in zip(factors, shards, strict=True):
        total ^= int.from_bytes(shard.translate(PRODUCTS[factor]), "big")
    return total.to_bytes(len(shards[0]), "big")


@each_path
def test_every_product_is_right(path):
    assert _parity.multiply(bytes(range(256)), 1, bytes(range(256)), path) == PRODUCTS


@each_path
@pytest.mark.parametrize("size", [0, 1, 15, 17, 31, 33, 4096, 8191, 8193, 20_001])
def test_shards_of_any_size_and_alignment_are_summed(path, size):
    matrix, data = noise(3 * 5, seed=size), memoryview(noise(5 * size + 1))[1:]
    expected = [weighted_sum(row, split(bytes(data), 5)) for row in split(matrix, 3)]
    assert _parity.multiply(matrix, 5, data, path) == expected


@pytest.mark.parametrize(("rows", "parity_rows"), [(1, 1), (7, 0), (33, 1), (100, 2), (100, 155)])
def test_parity_is_what_the_format_page_says(rows, parity_rows):
    data = noise(rows * 70)
    assert parity.encode(data, rows, parity_rows) == [
        weighted_sum([PRODUCTS[(rows + p) ^ r].index(1) for r in range(rows)], split(data, rows))
        for p in range(parity_rows)
    ]


def test_every_choice_of_enough_shards_gives_the_data():
    data = noise(5 * 40)
    shards = split(data, 5) + parity.encode(data, 5, 4)
    for count in range(5, 10):
        for kept in itertools.combinations(reversed(range(9)), count):
            assert parity.decode({place: shards[place] for place in kept}, 5, 4) == data


@pytest.mark.parametrize(("rows", "parity_rows"), [(1, 254), (100, 2), (100, 100), (254, 1)])
def test_large_stripes_survive_as_many_losses_as_they_have_parity(rows, parity_rows):
    data = noise(rows * 64)
    shards = split(data, rows) + parity.encode(data, rows, parity_rows)
    places = range(len(shards))
    for kept in (places[-rows:], random.Random(0).sample(places, rows)):
        assert parity.decode({place: shards[place] for place in kept}, rows, parity_rows) == data


@pytest.mark.parametrize(
    "call",
    [
        lambda: parity.encode(b"abc", 2, 1),
        lambda: parity.encode(bytes(200), 200, 57),
        lambda: parity.encode(b"", 0, 1),
        lambda: parity.decode({2: b"a"}, 2, 1),
        lambda: parity.decode({0: b"a", 2: b"abc"}, 2, 1),
        lambda: _parity.multiply(b"abc", 2, b"ab"),
        lambda: _parity.multiply(b"", 0, b""),
        lambda: _parity.multiply(bytes(257), 1, b"a"),
        lambda: _parity.multiply(b"a", 1, b"a", len(_parity.paths())),
    ],
)
def test_shapes_that_do_not_fit_are_refused(call):
    with pytest.raises(ValueError):
        call()


def test_other_threads_run_while_parity_is_made():
    data, go, ran = bytes(100 << 16), threading.Event(), []
    other = threading.Thread(target=lambda: ran.append(go.wait()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # so the other thread runs only if this one gives up the GIL
    try:
        other.start()
        go.set()
        assert any(parity.encode(data, 100, 20) and ran for _ in range(500))
    finally:
        sys.setswitchinterval(interval)
        other.join()
