"""Fair samples of the blocks that a surveyed tree would be cut into."""

from __future__ import annotations

import os
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .. import codecs
from ..recompress.training import SAMPLE_SIZE, distinct
from .survey import Part, Survey


class Pick(NamedTuple):
    part: Part
    offset: int
    blocks: float
    """How many of the tree's it stands for."""


def read(survey: Survey, part: Part, offset: int, most: int) -> bytes:
    """Return the start of a block, or nothing if it can't be read."""
    try:
        with survey.opened(part.place) as file:
            return os.pread(file, min(most, survey.block_size, part.stop - offset), offset)
    except OSError:
        return b""


def picks(survey: Survey, count: int, cost: Callable[[int], int]) -> Iterator[Pick]:
    """Yield up to `count` blocks, each with a chance in proportion to the `cost` of its size.

    They are spread evenly over the files in order of extension and size, so each kind gets its share.
    """
    block_size, rng = survey.block_size, random.Random(count)

    def length(part: Part) -> float:
        whole, rest = divmod(part.stop - part.start, block_size)
        return part.weight * (whole * cost(block_size) + (cost(rest) if rest else 0))

    step = sum(map(length, survey.parts)) / count
    point = step * rng.random()
    for part in sorted(survey.parts, key=lambda part: (part.place.name.partition(b".")[2], part.stop)):
        hits: dict[int, int] = {}
        end = length(part)
        while point < end:
            offset = part.start + int(point / part.weight / cost(block_size)) * block_size
            hits[offset] = hits.get(offset, 0) + 1
            point += step
        point -= end
        for offset, times in hits.items():
            if offset < part.stop:
                yield Pick(part, offset, times * step / cost(min(block_size, part.stop - offset)))


def for_training(survey: Survey, count: int, most_bytes: int, uses_bases: bool) -> tuple[list[bytes], int]:
    """Return the starts of blocks that a dictionary could serve, and how many such the tree has."""
    chosen = list(picks(survey, 2 * count, lambda size: 1))
    random.Random(0).shuffle(chosen)
    fast = codecs.get("lzss")

    def start(pick: Pick) -> bytes:
        sample = read(survey, pick.part, pick.offset, SAMPLE_SIZE)
        return sample if sample.strip(b"\0") and fast.encode_within(sample, len(sample) - 1) else b""

    samples, looked_at = distinct(map(start, chosen), uses_bases, count, most_bytes)
    blocks = sum(pick.blocks for pick in chosen)
    return samples, round(blocks * len(samples) / max(1, looked_at))
