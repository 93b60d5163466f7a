"""The tier codecs beside their peers, on the blocks that a volume would cut."""

from __future__ import annotations

import argparse
import math
import statistics
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cfs import codecs

from . import BenchError, data, options, report


class Coder(NamedTuple):
    name: str
    encode: Callable[[bytes], bytes]
    decode: Callable[[bytes, int], bytes]


def _lz4(name: str, **settings: Any) -> Coder:
    from lz4 import block

    return Coder(
        name,
        lambda plain: block.compress(plain, store_size=False, **settings),
        lambda payload, size: block.decompress(payload, uncompressed_size=size),
    )


def _zstd() -> Coder:
    import zstandard

    compressor, decompressor = zstandard.ZstdCompressor(level=19), zstandard.ZstdDecompressor()
    return Coder("zstd -19", compressor.compress, lambda payload, _: decompressor.decompress(payload))


def _ppmd() -> Coder:
    import pyppmd

    order, memory = 6, 16 << 20

    def encode(plain: bytes) -> bytes:
        encoder = pyppmd.Ppmd7Encoder(order, memory)
        return bytes(encoder.encode(plain) + encoder.flush())

    def decode(payload: bytes, size: int) -> bytes:
        # The decoder may want to read ahead of what the encoder flushed.
        return bytes(pyppmd.Ppmd7Decoder(order, memory).decode(payload + bytes(8), size))

    return Coder("PPMd order 6", encode, decode)


# Peers are imported when wanted, so that a missing one costs only its own comparisons.
PEERS: dict[str, Callable[[], Coder]] = {
    "lzss": lambda: _lz4("lz4"),
    "lzss-max": lambda: _lz4("lz4hc 12", mode="high_compression", compression=12),
    "lzh": _zstd,
    "ppm": _ppmd,
    "mix": _ppmd,
}
SETS = {"calgary": data.calgary, "silesia": data.silesia}

BATCH = 40
"""Coders take turns on about this many blocks: few enough that both meet the same load on the machine,
and too many for the processor to learn their branches by heart."""
BATCH_SECONDS = 0.5
"""A batch gets no further rounds once they have taken this long."""


class Block(NamedTuple):
    file: str
    plain: bytes


@dataclass
class Result:
    """One coder's totals. Sizes are by file."""

    name: str
    plain: Counter[str] = field(default_factory=Counter)
    stored: Counter[str] = field(default_factory=Counter)
    encode_seconds: float = 0.0
    decode_seconds: float = 0.0

    def bits_a_byte(self, file: str) -> float:
        return 8 * self.stored[file] / self.plain[file]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_selection(parser, "--codecs", PEERS)
    options.add_selection(parser, "--data", SETS)
    parser.add_argument(
        "--rounds", type=options.count, default=9, help="the best of at most this many counts (default: 9)"
    )
    parser.add_argument(
        "--every", type=options.count, default=1, metavar="N", help="use every Nth block of each file"
    )


def race(runners: list[Callable[[], object]], rounds: int) -> list[float]:
    """Run each in turn, several times over, and return the least CPU time of each."""
    best, spent = [math.inf] * len(runners), 0.0
    for _ in range(rounds):
        for i, runner in enumerate(runners):
            start = time.process_time()  # Not the thread's: pyppmd decodes on one of its own.
            runner()
            seconds = time.process_time() - start
            best[i], spent = min(best[i], seconds), spent + seconds
        if spent > BATCH_SECONDS:
            break
    return best


class _Trial:
    """One coder on one batch of blocks."""

    def __init__(self, coder: Coder, blocks: list[Block]) -> None:
        self._coder, self._blocks = coder, blocks
        self._payloads = [b""] * len(blocks)

    def encode(self) -> None:
        for i, block in enumerate(self._blocks):
            self._payloads[i] = self._coder.encode(block.plain)

    def decode(self) -> None:
        for payload, block in zip(self._payloads, self._blocks, strict=True):
            self._coder.decode(payload, len(block.plain))

    def check_and_count(self, result: Result) -> None:
        for payload, (file, plain) in zip(self._payloads, self._blocks, strict=True):
            if self._coder.decode(payload, len(plain)) != plain:
                raise BenchError(f"{self._coder.name} decodes a block of {file} wrongly")
            result.plain[file] += len(plain)
            result.stored[file] += len(payload)


def measure(coders: list[Coder], blocks: list[Block], rounds: int) -> list[Result]:
    results = [Result(coder.name) for coder in coders]
    size = math.ceil(len(blocks) / math.ceil(len(blocks) / BATCH))
    for start in range(0, len(blocks), size):
        trials = [_Trial(coder, blocks[start : start + size]) for coder in coders]
        encoding = race([trial.encode for trial in trials], rounds)
        decoding = race([trial.decode for trial in trials], rounds)
        for i, result in enumerate(results):
            trials[i].check_and_count(result)
            result.encode_seconds += encoding[i]
            result.decode_seconds += decoding[i]
    return results


def _coders(name: str) -> list[Coder]:
    """Return our codec and, if it is installed, its peer."""
    codec = codecs.get(name)
    ours = Coder(f"`{name}`", codec.encode, codec.decode)
    try:
        return [ours, PEERS[name]()]
    except ImportError as error:
        report.note(f"`{name}` has no peer here: {error}; in the checkout, `pip install '.[bench]'` adds it.")
        return [ours]


def _row(result: Result, peer: Result | None = None) -> list[object]:
    megabytes = result.plain.total() / data.MB
    row: list[object] = [
        result.name,
        result.stored.total(),
        f"{statistics.mean(map(result.bits_a_byte, result.plain)):.3f}",
        megabytes / result.encode_seconds,
        megabytes / result.decode_seconds,
    ]
    if peer is None:
        return [*row, "", "", ""]
    return [
        *row,
        f"{result.stored.total() / peer.stored.total():.3f}x",
        report.ratio(peer.encode_seconds, result.encode_seconds),
        report.ratio(peer.decode_seconds, result.decode_seconds),
    ]


def _report_set(title: str, files: dict[str, bytes], args: argparse.Namespace) -> None:
    report.heading(f"{title}: {len(files)} files in blocks of {data.BLOCK_SIZE >> 10} KiB")
    blocks = [Block(file, plain) for file in files for plain in data.blocks([files[file]])[:: args.every]]
    rows: list[list[object]] = []
    columns: dict[str, Result] = {}
    for name in args.codecs:
        report.progress(f"{name} on {title}")
        ours, *peer = results = measure(_coders(name), blocks, args.rounds)
        rows += [_row(ours, *peer), *map(_row, peer)]
        columns.update((result.name, result) for result in results)
    figures = ["bytes", "mean bits a byte", "encode MB/s", "decode MB/s"]
    report.table(["codec", *figures, "size / peer", "encode / peer", "decode / peer"], rows)
    report.table(
        ["bits a byte", *columns],
        ([file, *(result.bits_a_byte(file) for result in columns.values())] for file in files),
    )


def run(args: argparse.Namespace) -> None:
    report.note(
        "Each codec's peer is in the row below it. The two take turns on the same blocks, called from "
        "Python, and speeds are from the least CPU time. The mean is over files."
    )
    for name in args.data:
        _report_set(name.title(), SETS[name](), args)
