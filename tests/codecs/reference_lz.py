"""Slow decoders for well-formed LZ payloads, which follow docs/formats/lz.md and keep it honest."""

from itertools import accumulate


def _copy(out: bytearray, distance: int, length: int) -> None:
    for _ in range(length):
        out.append(out[-distance])


def decode_lzss(payload: bytes, size: int, dictionary: bytes = b"") -> bytes:
    rest, out = bytearray(payload), bytearray(dictionary)
    run_bits = 4 if size <= 64 << 10 and not dictionary else 3

    def take(count: int) -> bytearray:
        taken = rest[:count]
        del rest[:count]
        return taken

    def wide() -> int:
        return int.from_bytes(take(3), "little")

    def extended(field: int, bits: int) -> int:
        if field < (1 << bits) - 1:
            return field
        extension = take(1)[0]
        return field + extension + (wide() if extension == 255 else 0)

    while len(out) < len(dictionary) + size:
        match, run = divmod(int.from_bytes(rest[-3:], "little"), 1 << run_bits)
        del rest[-3:]
        out += take(extended(run, run_bits))
        if len(out) < len(dictionary) + size:
            length = 4 + extended(match % 16, 4)
            _copy(out, match // 16 or wide(), length)
    assert not rest
    return bytes(out[len(dictionary) :])


Code = dict[tuple[int, int], int]
"""Symbols by the length and value of their codewords."""


def _canonical(lengths: list[int]) -> Code:
    code, word, previous = {}, -1, 0
    for length, symbol in sorted((length, symbol) for symbol, length in enumerate(lengths) if length):
        word = (word + 1) << (length - previous)
        code[length, word], previous = symbol, length
    return code


def _classes(first: int, extras: list[int]) -> list[tuple[int, int]]:
    return list(zip(accumulate((1 << extra for extra in extras), initial=first), extras, strict=False))


RUNS = _classes(0, [0, 0, 0, 0, 0, 1, 1, 2, 3, 5, 8, 17])
LENGTHS = _classes(2, [0] * 16 + [1, 1, 1, 2, 2, 2, 3, 3, 3, 4, 4, 5, 6, 7, 9, 17])
TOKENS = _canonical([2, 3, 4, 4, 5, 5, 5, 5, 4, 4, 3, 3]), _canonical([2, 2, 4, 5, 6, 6, 6, 6, 5, 4, 3, 3])


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._bits = (byte >> i & 1 for byte in data for i in range(8))

    def field(self, count: int) -> int:
        return sum(next(self._bits) << i for i in range(count))

    def number(self) -> int:
        width = self.field(5)
        return (1 << width) - 1 + self.field(width)

    def symbol(self, code: Code) -> int:
        length = word = 0
        while (length, word) not in code:
            length, word = length + 1, 2 * word + self.field(1)
        return code[length, word]

    def command(self, code: Code) -> tuple[int, int]:
        command = self.symbol(code)
        (run, run_extra), (length, length_extra) = RUNS[command // 32], LENGTHS[command % 32]
        return run + self.field(run_extra), length + self.field(length_extra)

    def changed(self, old: list[int]) -> list[int]:
        if not self.field(1):
            return old
        revised, last = self.field(1), 8
        new: list[int] = []
        while len(new) < len(old):
            token = self.symbol(TOKENS[revised])
            if token == 11:
                width = 0
                while not self.field(1):
                    width += 1
                new += [0] * ((1 << width) + self.field(width))
            else:
                last = (((revised and old[len(new)]) or last) + token - 1) % 11 + 1
                new.append(last)
        return new


def _distance(bits: _Bits, code: Code, recent: list[int], position: int) -> int:
    source = bits.symbol(code)
    if source < 3:
        recent.insert(0, recent.pop(source))
    else:
        extra, fraction = divmod((source - 3) % 84, 4)
        reach = ((4 + fraction) << extra) - 3 + bits.field(extra)
        recent[:] = [reach + (position if source >= 87 else 0), *recent[:2]]
    return recent[0]


def decode_lzh(payload: bytes, size: int, dictionary: bytes = b"") -> bytes:
    """Return the block that a payload with no filter holds."""
    lengths = [[8] * 256, [9] * 384, [8] * 163, [8] * 163]
    if dictionary.startswith(b"\xcflzh"):
        lengths = list(map(_Bits(dictionary[4:]).changed, lengths))
    bits, out, recent = _Bits(payload), bytearray(dictionary), [1, 2, 4]
    assert not bits.field(1)
    while len(out) < len(dictionary) + size:
        literal_count, sequence_count = bits.number(), bits.number()
        lengths = list(map(bits.changed, lengths))
        codes = list(map(_canonical, lengths))
        for _ in range(3 if literal_count >= 1024 else 0):
            bits.number()
        literals = bytearray(bits.symbol(codes[0]) for _ in range(literal_count))
        if sequence_count:
            bits.number()
        for run, length in [bits.command(codes[1]) for _ in range(sequence_count)]:
            out += literals[:run]
            del literals[:run]
            _copy(out, _distance(bits, codes[3 if run else 2], recent, len(out) - len(dictionary)), length)
        out += literals
    return bytes(out[len(dictionary) :])
