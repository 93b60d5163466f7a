"""Made-up recordings and pictures. Golden payloads hold them, so what each function returns is fixed for ever."""

from functools import cache

from .samples import noise, text


def _pack(values, width, order, signed):
    offset = 0 if signed else 1 << 8 * width - 1
    return b"".join((value + offset).to_bytes(width, order, signed=signed) for value in values)


def _ringing(count, seed):
    """Return noise through two resonators, like a vowel, within 16 bits."""
    values, a, b, c, d = [], 0, 0, 0, 0
    for byte in noise(count, seed):
        a, b = (1900 * a - 980 * b >> 10) + (byte - 128) // 4, a
        c, d = (1500 * c - 950 * d >> 10) + 2 * a, c
        values.append(max(-32_000, min(32_000, c)))
    return values


@cache
def recording(count, width=2, channels=1, order="little", signed=True, seed=0):
    """Return `count` samples of each channel. The channels hear one source, and each a fainter one of its own."""
    source = _ringing(count, seed)
    tracks = [
        [
            both + own // 8 << 8 * width >> 17
            for both, own in zip(source, _ringing(count, (seed, n)), strict=True)
        ]
        for n in range(channels)
    ]
    return _pack((value for moment in zip(*tracks, strict=True) for value in moment), width, order, signed)


def _landscape(columns, rows, cell, seed):
    """Return rows of values below 2**16 that slope between random heights, `cell` apart."""
    across = columns // cell + 2
    heights = noise(across * (rows // cell + 2), seed)

    def at(x, y):
        corner, u, v = y // cell * across + x // cell, x % cell, y % cell
        top = heights[corner] * (cell - u) + heights[corner + 1] * u
        bottom = heights[corner + across] * (cell - u) + heights[corner + across + 1] * u
        return (top * (cell - v) + bottom * v) * 256 // cell**2

    return [[at(x, y) for x in range(columns)] for y in range(rows)]


@cache
def picture(columns, rows, width=1, channels=1, order="little", signed=False, padding=0, seed=0):
    """Return hills with cliffs and grain, each row followed by `padding` zeros."""
    light, grain = _landscape(columns, rows, 9, seed), iter(noise(columns * rows * channels, seed))
    tints = [_landscape(columns, rows, 40, (seed, n)) for n in range(channels)]

    def sample(x, y, tint):
        value = light[y][x] // 2 + 6000 * (light[y][x] > 40_000) + tint[y][x] // 4 + 3 * next(grain)
        return (value >> 16 - 8 * width) - (1 << 8 * width - 1)

    lines = ([sample(x, y, tint) for x in range(columns) for tint in tints] for y in range(rows))
    return b"".join(_pack(line, width, order, signed) + bytes(padding) for line in lines)


@cache
def chart(columns, rows):
    """Return flat areas in five evenly spaced greys, at a byte a pixel."""
    return bytes(value // 14_000 * 50 for line in _landscape(columns, rows, 30, "chart") for value in line)


@cache
def scan(row_bytes, rows, order="big", seed=0):
    """Return blots on a blank page, at a bit a pixel. With "big", a byte's first pixel is its highest bit."""
    lines = (
        "".join("01"[value > 42_000] for value in line) for line in _landscape(8 * row_bytes, rows, 7, seed)
    )
    return b"".join(
        int(line if order == "big" else line[::-1], 2).to_bytes(row_bytes, order) for line in lines
    )


def header(size):
    return (b"HEAD\0\0\1\0" + text(size, "header"))[:size]
