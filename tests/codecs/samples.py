"""Inputs for the codec tests. Golden payloads hold them, so what each function returns is fixed for ever.

They draw on SHAKE rather than `random`, whose methods may change between versions of Python.
"""

import hashlib
import struct
from functools import cache


def noise(size: int, seed: object = 0) -> bytes:
    return hashlib.shake_128(str(seed).encode()).digest(size)


def _numbers(count: int, seed: object) -> tuple[int, ...]:
    return struct.unpack(f"<{count}H", noise(2 * count, seed))


@cache
def _vocabulary() -> list[bytes]:
    onsets, vowels = b"t n s r l d k m p st br th".split(), b"e a o i u ea ou".split()
    syllables = [onsets[n % 12] + vowels[n // 12 % 7] for n in _numbers(2048, "syllables")]
    return [b"".join(syllables[4 * i : 4 * i + 1 + i % 4]) for i in range(512)]


def text(size: int, seed: object = 0) -> bytes:
    """Return lines of made-up words, some far more common than others."""
    words = _vocabulary()
    parts = (words[n**3 >> 39] + (b" " if n % 11 else b".\n") for n in _numbers(size // 3 + 1, seed))
    return b"".join(parts)[:size]


def program(size: int, seed: object = 0) -> bytes:
    """Return something like source code: every seed draws its lines from the same stock."""
    stock = [b" " * 4 * (i % 3) + line + b"\n" for i, line in enumerate(text(12_000, "stock").splitlines())]
    lines = (stock[n % len(stock)] + b"n = %d\n" % n for n in _numbers(size // 8 + 1, seed))
    return b"".join(lines)[:size]


def table(size: int, seed: object = 0) -> bytes:
    """Return two interleaved channels of slowly drifting 16-bit readings."""
    levels, readings = [1000, 40_000], []
    for i, step in enumerate(noise(size // 2 + 1, seed)):
        levels[i % 2] = (levels[i % 2] + step % 16 + 40) % 65536
        readings.append(levels[i % 2])
    return struct.pack(f"<{len(readings)}H", *readings)[:size]


def machine_code(size: int, seed: object = 0) -> bytes:
    """Return x86-like code that calls a few functions from many places."""
    code = bytearray()
    for n in _numbers(size // 7 + 1, seed):
        code += noise(2 + n % 9, n % 9) + b"\xe8"
        code += struct.pack("<i", n // 9 % 12 * 400 - len(code) - 4)
    return bytes(code[:size])


def mixture(size: int, seed: object = 0) -> bytes:
    """Return stretches of every kind of data, with repeats both near and far."""
    data = bytearray()
    makers = (text, table, noise, lambda length, n: (noise(1 + n % 40, n) * length)[:length])
    for n in _numbers(size // 8 + 1, seed):
        length = 8 << n % 10
        start = n * len(data) >> 16
        data += (
            makers[n // 10 % 4](length, n) if n // 40 % 3 == 0 or not data else data[start : start + length]
        )
        if len(data) >= size:
            break
    return bytes(data.ljust(size, b"\0")[:size])
