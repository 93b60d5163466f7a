"""The codecs for pictures and sound beside FLAC, JPEG-LS and JBIG, and what looking for such data costs."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable
from pathlib import Path

from cfs import codecs
from cfs.recompress import media
from cfs.recompress.encoder import Encoder

from . import data, media_data, options, report
from .codecs import Block, Coder, measure, race

PARTS = ("sound", "pictures", "bilevel", "other")
OTHER_BYTES = 16 << 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_selection(parser, "--parts", PARTS)
    parser.add_argument(
        "--wav",
        type=Path,
        default="/usr/share/sounds/alsa",
        metavar="DIR",
        help="recordings (default: %(default)s)",
    )
    parser.add_argument(
        "--rounds", type=options.count, default=2, help="the best of at most this many counts (default: 2)"
    )


def _compare(peer: str, names: tuple[str, ...], sets: media_data.Sets, rounds: int) -> None:
    coders = [
        Coder(name, codecs.get(name).encode, codecs.get(name).decode) for name in (*names, "lzh", "ppm")
    ]
    rows: list[list[object]] = []
    for title, samples in sets:
        report.progress(title)
        contents, theirs = [sample.content for sample in samples], sum(sample.peer_size for sample in samples)
        size = sum(map(len, contents))
        cells = (
            f"{result.stored.total() / theirs:.3f} ({report.number(size / data.MB / result.decode_seconds)})"
            for result in measure(coders, [Block(title, plain) for plain in data.blocks(contents)], rounds)
        )
        rows.append([title, f"{size / theirs:.2f}", *cells])
    report.heading(f"Size over {peer}'s, and in brackets decoding in MB/s")
    report.table(["data", f"{peer}'s ratio", *(f"`{coder.name}`" for coder in coders)], rows)


def _slowdown(blocks: list[bytes], tier: codecs.Spec, rounds: int) -> str:
    """Time each block both ways in turn, so that both meet the same load on the machine."""
    encoder, with_media, without, tried = Encoder({}), 0.0, 0.0, 0
    for block in blocks:
        ways: list[Callable[[], object]] = [
            functools.partial(way, block, tier, len(block)) for way in (encoder.smallest, encoder.encode)
        ]
        first, second = race(ways, rounds)
        with_media, without = with_media + first, without + second
        tried += bool(media.fitting(block, len(codecs.get(tier.name).encode(block))))
    return f"{with_media / without - 1:+.1%} ({tried / len(blocks):.1%})"


def _other_data(rounds: int) -> None:
    sets = {
        "stdlib": data.stdlib(),
        "Silesia but `mr`": {name: content for name, content in data.silesia().items() if name != "mr"},
        "`/usr/bin`": data.tree(Path("/usr/bin")),
    }
    tiers = [codecs.spec_of(name) for name in ("lzh", "ppm")]
    rows = []
    for title, files in sets.items():
        report.progress(title)
        blocks = data.blocks(files.values())
        blocks = blocks[:: sum(map(len, blocks)) // OTHER_BYTES + 1]
        rows.append([title, *(_slowdown(blocks, tier, rounds) for tier in tiers)])
    report.heading("More time to encode and verify other data, and in brackets the blocks that were tried")
    report.table(["data", *(f"`{tier.name}`" for tier in tiers)], rows)


def run(args: argparse.Namespace) -> None:
    report.note(
        "Ours code blocks of 128 KiB and find the layout. A peer codes the whole file, and is told it."
    )
    if "sound" in args.parts:
        _compare("FLAC", ("sound",), media_data.recordings(args.wav), args.rounds)
    if "pictures" in args.parts:
        _compare("JPEG-LS", ("calic", "felics"), media_data.pictures(), args.rounds)
    if "bilevel" in args.parts:
        _compare("JBIG", ("bilevel",), media_data.scans(), args.rounds)
    if "other" in args.parts:
        _other_data(args.rounds)
