"""How much of a surveyed tree would be stored as differences from its near copies.

A fair sample of blocks would seldom hold two that are alike. So a tree that is too large to read is sampled in
groups of files whose names differ only in their digits, and near copies are then sought by content in all that
was read. Near copies with unlike names in a large tree are missed, so the estimate errs on the safe side.
"""

from __future__ import annotations

import random
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from .. import codecs
from ..recompress.similar.choice import Candidate, choose
from ..recompress.similar.sketches import Sample
from . import sampling
from .survey import Part, Survey

_MOST_READ = 256 << 20
_SECONDS = 3.0
_LEAST_COST = 8 << 10  # of a file, since opening it takes as long as reading this
_FEATURES = 48  # of a block: fewer than the recompressor takes, which is quicker and nearly as good
_MOST_MEASURED, _MEASURED_BYTES = 200, 2 << 20


class Savings(NamedTuple):
    bytes_share: float = 0.0
    """Of the blocks' encoded bytes."""
    block_share: float = 0.0
    """Of the blocks, those that would have bases."""


class _Block(NamedTuple):
    part: Part
    offset: int
    sample: Sample
    group: int


def savings(survey: Survey, codec: codecs.Codec) -> Savings:
    blocks, scales = _read(survey)
    choices = choose([Candidate(block.sample, follows=block.offset > block.part.start) for block in blocks])
    dependants = [
        (block, choice.bases) for block, choice in zip(blocks, choices, strict=True) if choice.bases
    ]
    if not dependants:
        return Savings()

    def data(block: _Block) -> bytes:
        return sampling.read(survey, block.part, block.offset, survey.block_size)

    def weight(block: _Block) -> float:
        return scales[block.group] * block.sample.weight

    # The samples tell which blocks would have bases. What they would gain is measured on a few.
    gains, left = [], _MEASURED_BYTES
    weights = [weight(block) for block, _ in dependants]
    for block, bases in random.Random(0).choices(
        dependants, weights, k=min(_MOST_MEASURED, 2 * len(dependants))
    ):
        plain, base = data(block), b"".join(data(blocks[place]) for place in bases)
        if plain and base and (left := left - len(plain)) > -len(plain):
            alone = len(codec.encode_within(plain, len(plain)) or plain)
            payload = codec.encode_against(plain, base, alone)
            gains.append(1 - len(payload) / alone if payload else 0)
        if left <= 0:
            break
    return Savings(
        sum(gains) / max(1, len(gains)) * sum(weights) / sum(map(weight, blocks)),
        sum(scales[block.group] for block, _ in dependants) / sum(scales[block.group] for block in blocks),
    )


def _read(survey: Survey) -> tuple[list[_Block], list[float]]:
    """Return the distinct blocks of some groups, and for each group how many a block of it stands for."""
    by_name: dict[bytes, list[Part]] = defaultdict(list)
    for part in survey.parts:
        by_name[part.place.name.translate(None, b"0123456789")].append(part)
    # Priority sampling (Duffield, Lund and Thorup): wherever it stops, the groups so far are a fair sample.
    rng = random.Random(0)
    groups = [
        (sum(part.weight * (part.stop - part.start) for part in parts), parts) for parts in by_name.values()
    ]
    ranked = sorted(((size / (1 - rng.random()), size, parts) for size, parts in groups), key=lambda g: -g[0])
    is_small = sum(map(_cost, survey.parts)) <= _MOST_READ
    blocks: dict[int, _Block] = {}
    sizes: list[tuple[float, int]] = []  # of each group, and of what was read of it
    left, threshold, deadline = _MOST_READ, 0.0, time.monotonic() + _SECONDS
    for priority, size, parts in ranked:
        if left <= 0 or time.monotonic() > deadline:
            threshold = priority
            break
        read = 0
        for part, offset in _places(parts, survey.block_size, _MOST_READ if is_small else _MOST_READ // 4):
            if time.monotonic() > deadline + _SECONDS:
                break
            data = sampling.read(survey, part, offset, survey.block_size)
            read, left = read + len(data), left - max(len(data), _LEAST_COST)
            if data.strip(b"\0") and hash(data) not in blocks:
                blocks[hash(data)] = _Block(part, offset, Sample.of(data, _FEATURES), len(sizes))
        sizes.append((size, read))
    return list(blocks.values()), [max(size, threshold) / max(1, read) for size, read in sizes]


def _places(parts: list[Part], block_size: int, budget: int) -> Iterator[tuple[Part, int]]:
    """Yield the blocks of a group, or where that is too large, those at the start of each of its files."""
    each = budget if sum(map(_cost, parts)) <= budget else max(4 * block_size, budget // len(parts))
    for part in parts:
        stop = min(part.stop, part.start + each)
        yield from ((part, offset) for offset in range(part.start, stop, block_size))
        if (budget := budget - max(stop - part.start, _LEAST_COST)) <= 0:
            return


def _cost(part: Part) -> int:
    return max(part.stop - part.start, _LEAST_COST)
